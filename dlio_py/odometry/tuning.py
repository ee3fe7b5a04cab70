"""The estimator's tuned numbers, each with its unit and its reason. Those that users may set are in `config`."""

from __future__ import annotations

import numpy as np

# Scales that many parts share.
HORIZON = 1.0  # s: the recent past. The published covariance is that of so much motion
PATIENCE = 1.5  # s for which sweeps may miss the map before a new one is begun: people and doors pass sooner
NEAR, TYPICAL_RANGE, FAR = 2.5, 10.0, 60.0  # m: as far as a load, a cover or dust reaches; a lever; where rings part
FEWEST_POINTS, FEWEST_SCANS = 20, 10  # fewer decide nothing
ADAPTATION = 0.3  # per scan: running figures follow within about three scans
CHI_SQUARE = 11.3  # with 3 degrees of freedom, 99%

# The IMU. Random walks are per sqrt(s). All are those of consumer MEMS units.
KEPT_IMU_SECONDS = 60.0  # s: enough for any start-up, and for the audit
LONGEST_IMU_GAP = 0.26  # s: one lost sample of a 10 Hz IMU is bridged, and no more
IMU_SMOOTHING = 0.03  # s over which a reading is averaged, against vibration. A slower IMU misses brisk motion
ROUGHNESS_SHARE = 0.2  # of the samples' roughness that is noise: the rest is vibration, which integrates correctly
GYRO_BIAS_SIGMA, GYRO_BIAS_WALK = 0.02, 5e-5  # rad/s
ACCEL_BIAS_SIGMA, ACCEL_BIAS_WALK = 0.1, 1e-3  # m/s^2
AXIS_ERROR = 0.004  # of a reading, and rad: its scale and cross-axis errors, as in data sheets
GRAVITY_SIGMA = 0.02  # m/s^2 by which its size differs over the Earth. The rest of a reading at rest is bias
TIME_OFFSET_SIGMA, TIME_OFFSET_WALK = 0.03, 1e-4  # s: a driver's delay; clocks drift
MAX_TIME_OFFSET = 0.25  # s: larger offsets are found from arrival times, in `sensors`
SLIDE_NOISE = 1.5  # standard deviations of its noise, from which a change of the turn rate shows the time offset
RATE_NOISE = 0.02  # rad/s: a turn rate from two scans is no better

# Motion that no IMU sees.
UNSEEN_ANGULAR_ACCEL, UNSEEN_ACCEL = 3.0, 2.0  # rad/s^2 and m/s^2 that a handheld rig reaches between two readings
USUAL_PERIOD = 0.1  # s: of a sweep, and for which such an acceleration lasts
LONGEST_SPIN, UNSEEN_RATE = 0.3, 0.1  # s for which a turn is taken to go on, as turns are short; rad/s after that
LONGEST_PREDICTION = 5.0  # s: after a longer gap, a clock has more likely jumped than the robot gone straight on

# Adaptive noise. NIS is the normalised innovation squared: the correction's square over its expected size.
CALM_NIS = 4.0  # above it the IMU's assumed variance rises, and below it falls: the map's errors are in the NIS too
GATE_NIS = 200.0  # above it the prediction is in doubt however well the scan fits
DOUBTED_SCALE, MOST_NOISE_SCALE = 5.0, 1e4  # on the variance: the audit looks for a cause; it says no more than none

# The map's drift, and the errors that points share.
TURNOVER, MOST_TURNOVER = 1.5, 0.8  # the renewed share of the map, per share of a keyframe's points in new cells
MAP_DRIFT = np.array([6, 6, 2, 3, 3, 3]) * 1e-3  # m that a turn and a shift move the points, per sqrt(m) of new ground
# The ground's bow in m per e-fold of range, as Laconte et al. (2019) find it; a sweep's twist in rad/s.
SHARED_SIGMAS = np.array([0.02, 0.1])
MAP_RATE_SIGMAS = np.array([0.03, 1.0])  # rad/s, m/s by which a map is deskewed wrongly, if loose or rough

# Sampling. Sizes are multiples of `registration.points`.
PICKED_FROM = 3  # the registered points are spread over this many. Twice as many are searched for texture
MAPPED = 9  # a keyframe adds this many, and the odometry's first, which must give planes all by itself, twice that
WANTED_SIGMA = 0.006  # m along the weakest direction, beyond which landmarks are searched for: a third of the noise
MOST_ADDED = 400  # landmarks, or points of texture: more hardly add to one direction
USEFUL_GAIN = 1.5  # a search for them that raises the information by less is not repeated until the next keyframe
PASSED_OVER = 4  # registrations that skip a cell that was no landmark: a keyframe or two may change that
SLICE_SECONDS = 0.04  # shorter sweeps are registered USUAL_PERIOD at a time

# Residuals.
NOISE_FLOOR = 0.005  # m: no LiDAR and no wall is better
ROBUST_SIGMAS = 3.0  # standard deviations at which a residual's weight has fallen to a quarter
OUTLIER_SIGMAS = 7.0  # and at which it is zero: a lorry has so many points that the least weight would add up
INLIER_DISTANCE = 0.05  # m from a plane at which a point counts as half an inlier
RING_FACTOR = 4.0  # on the bearing noise: a whole ring shares its beam's error in elevation
DISTRIBUTION_POINTS = 4  # from which a rough cell's own covariance is trusted
DISTRIBUTION_FLOOR, DISTRIBUTION_ACROSS = 0.02, 0.1  # m added to its spread: all round, and across the rays
STIFFNESS = 0.6  # of a move that shows in a rough cell's residual: the rest takes the point on into the next cell
FIELD_CAUCHY_SCALE, FIELD_NIS_SCALE = 0.01, 30.0  # m per m of range: the paper's loss. The field errs by part of a cell

# Degeneracy.
SIGNIFICANT = 2.5  # variances of its normal by which one plane must face a direction to speak for it
LEAST_FACING = 0.13  # and at least this cosine: two surfaces a step apart pool into a plane that leans less
SLOPE_EVIDENCE = 0.07  # of their normals' variance, a cautious figure, by which the other planes together must face it
SLOPE_TILT = 0.06  # rad^2: a plane whose normal is more uncertain shows no slope
EDGE_SHARE = 0.12  # of the points: so many rough ones may be the edges between planes, which hold nothing along them
PATTERN_SHARE = 0.75  # of a rough cell's information that is taken for the scan's own pattern, until it has parallax
BASELINE = 1.0  # m: a cell seen from this far away is beyond the field's reach of where the same beam falls now
PATTERN_SLOPE = 1e-3  # rad^2: the most that the pattern adds for a gentle slope, which is a real surface at least
FALSE_PLANES = 0.02  # of the points: no more lie on planes of the pattern and face one direction, even in a corridor
CONFIRMING_POINTS = 5.0  # that face a direction, from which planes seen once count too: a chance match gives fewer
OPEN_SIGMA = 0.02  # m: a direction that a scan fixes no better is open
OPEN_JITTER = 0.05  # rad by which such a direction seems to vary from scan to scan
BLIND_SIGMA = 0.1  # m: what a sweep fixes no better is a stray false plane or two

# Registration.
ITERATIONS, CONVERGED = 8, 0.015  # at most; and m that the last step moved the points: about the range noise
SURE_SPREAD, MOST_EFFORT = 0.01, 4  # m of a prediction's spread per unit of effort, which multiplies those two
ANNEALING = 6.0  # by which the prior's part of the robust variance shrinks per iteration, down to OPEN_SIGMA
WELL_MATCHED = 0.3  # of the points: while so many find a surface, only one in four may fit a wide plane

# Hypotheses. Grades are overlaps with the map, over the recent ones.
DOUBTFUL = 0.85  # the grade below which other motions are tried: right poses rarely have less, and wrong ones more
HOPELESS = 0.72, 0.78  # the grades of overlap and of agreement that refuse a scan together
BENT_LOSS = 0.45  # of those grades, that a hard swing costs a sweep without a gyro: its middle still fits
NO_OVERLAP = 0.2  # the grade of overlap that does so alone
CLEAR_MARGIN, VOTING_BLOCK = 2.0, 0.3  # standard deviations by which a rival must lead; of the RMS range: one object
LOOSE = np.repeat([0.05, 0.2, 0.5, 0.1], 3)  # rad, m, rad/s, m/s, for a rival: a jump must not become a velocity
COARSE_CELL, COARSE_NOISE = 1.5, 0.04  # m; of a cell, the roughness that counts as flat, as 1 cm does by default
SEARCH_TURN = 0.35  # rad between two starts of a coarse search: its basin
SEARCHED_POINTS, FEWEST_VOTES = 12_000, 5.0  # in the search over all shifts, as thin poles need several; blocks
DISTINCT_SPEED = 0.7  # m/s: about what that search resolves
COVERED, BLOCKED_SECONDS = 0.8, 15.0  # m within which a covered sensor sees all; s for which a NEAR view counts too
TOPPLED = 0.35  # rad: a tilt against gravity that no sound IMU allows

# The start.
START_SECONDS, SHORT_TRIAL = 0.85, 0.35  # s of sweeps: the least that shows an acceleration; a velocity
TRIAL_POINTS, TRIAL_CELL = 800, 0.5  # registered in a trial run, and its cells in m
FASTEST, CRUISING = 20.0, 3.0  # m/s that a start may have; and from which a body goes where it points
START_SIGMA = 0.1  # m/s: the first velocity's own error
HIDDEN_ACCEL, FAINT_ACCEL = 0.5, 0.06  # m/s^2 that a young map may miss altogether; and that its own errors feign
QUORUM = 0.3  # inliers with which a block vouches in full
TRAFFIC_SHARE, PROOF = 0.2, 0.9  # of the plan, which lorries may fill; the sum above it that proves a velocity
SEEN_TURN = 0.02  # rad: a scan that fixes the attitude no better, as on open ground, says nothing of the gyro
NOISIEST_GYRO = 2e-3  # rad/s/sqrt(Hz): several times that of the cheapest units; a good one in deg/s seems noisier
LARGEST_BIAS = 0.35  # rad/s: 20 deg/s, as far as uncalibrated consumer gyros are off

# Point times.
TELLING_SKEW = 0.12  # m that a typical point moves during a sweep; with less, the hypotheses look alike
TRIAL_SWEEPS, TIMING_CELL = 4, 0.35  # of a trial run, and its cells in m
TIMING_MARGIN, TIMING_MEMORY = 0.01, 0.8  # evidence that changes the choice, and the share of it kept per trial
STATED_MARGIN = 0.05  # the evidence that overrules a driver's times, or that ends their trials

# The audit.
KEPT_POSES, SHORTEST_TURN = 80, 0.08  # 8 s, in which a robot has turned a few times; s between two, at least
CONTRADICTS, AGREES = 0.35, 0.15  # the gyro's miss, as a share of the turn rate
CLEARLY, ALIKE = 2.5, 1.5  # factors between two misses: one convention is better; it is a tie
PATH_NOISE = 0.012  # m: the scans alone give no better path
NOTABLE_OFFSET, WRONG_ROTATION = 0.01, 0.052  # s, and rad (3 deg): smaller errors hardly show beside the gyro's own
LEANING = 0.0236  # rad (1.35 deg): a consumer IMU's bias mostly leans odom by less
FAR_OFF_ACCEL = 4.5  # m/s^2: just under the most that `imu.accel_bias` takes
TILTING_BIAS = 0.3  # m/s^2 across gravity, from which a bias is worth configuring

# Rest.
REST_ACCEL, REST_SPEED = 0.04, 0.01  # m/s^2 by which readings may differ from rest; m/s at which a resting robot sways

# Intensity. Contrast is the logarithm of a ratio of intensities.
TEXTURE_SIGMA = 2 * WANTED_SIGMA  # m along the weakest direction, beyond which intensity is used: what it can give
TEXTURE_SPACING, TEXTURE_RANGE = 0.2, 15.0  # m between nodes, and m within which a LiDAR fills them
DARK = 0.1  # of the mean intensity, added before the logarithm: darker returns are mostly noise
RESPONSE_MEMORY = 0.97  # per scan: the response must change slowly, or the texture would not match it
BEAM_GAIN_ERROR = 0.04  # contrast between beams, which travels with the sensor and must not count as texture
LEAST_EXPLAINED = 0.2  # of the contrast's variance that the texture must predict; noise gives none
STEEP = 3.0  # a gradient's square over its variance, from which a point is worth registering

# Wheels.
WHEEL_MOVING, WHEEL_MEMORY = 0.2, 60  # m/s, and scans: reported if half of so many in motion were rejected
WHEEL_NOISE = np.array([0.02, 0.05, 0.1])  # m/s forward, sideways and up: encoders, skid, suspension. Per 2 m/s too
WHEEL_SCALE_SIGMA, WHEEL_SCALE_WALK = 0.03, 1e-4  # tyres wear and are loaded; per sqrt(s)

# The extrinsic. Pairs are of its rotation in rad, and of its translation in m.
MOUNT_SIGMAS, FAIR_MOUNT = (0.02, 0.04), (0.007, 0.012)  # per axis: one from a tape; one that is not called wrong
EXCITING_RATE = 0.1  # rad/s RMS of change in the turn rate, from which it shows the extrinsic; a car's sway is less

# The carrier. A look is a scan that is kept as a coarse range image.
CARRIER_VOXEL, UNPROVEN_RANGE = 0.2, 1.5  # m; and m within which points wait for the proof that they stand still
MOST_UNPROVEN, PROVING_WAY = 0.6, 3.0  # their largest share; and m that the proof takes
KEPT_LOOKS = 7  # they reach 2 m back or more, from where a follower's place shows
CARRIER_GAIN = 0.4  # a voxel's score per look with evidence. It loses a quarter of that without, and is masked from 1

# Keyframes and the map.
KEYFRAME_SECONDS, NEW_VIEW = 0.25, 0.26  # s that a sure prediction bridges, unless it turns by so many rad
FINEST_TRACKED = 0.2  # m: around smaller cells, the rings of a sparse LiDAR are too far apart to give planes
WINDOW_STEP = 0.08  # of the window's radius, travelled between two moves of it
OVERDUE_STEPS = 1.5  # of those, after which even a keyframe moves it: a fast robot has no scans between them

# Elevators.
CABIN_RADIUS, CABIN_GAPS = 3.0, 0.05  # m within which the points lie sideways, but for this share
UNSEEN_RIDE = 0.8  # of the height that the IMU feels: the scans show less in a cabin
RIDE_SPEED, RIDE_SIGMA = 0.3, 0.15  # m/s, which the slowest elevators exceed; m of error in the height at its start
LONGEST_SPEEDING, LONGEST_RIDE = 5.0, 120.0  # s: what speeds up, or goes on, for longer is a bias and no elevator

# The published covariance.
ROUGH_DRAG = 0.11  # m in a second, under a loose prediction, where all cells are rough: they fit wherever a scan is put
WEAK_METRES, WEAK_DEGREES = 0.05, 0.5  # of the last second's motion, beyond which health is weak: a Nav2 cell
