"""The estimator's tuned numbers, each with its unit and its reason. Those that users may set are in `config`."""

from __future__ import annotations

import numpy as np

# The IMU's signal.
KEPT_IMU_SECONDS = 60.0  # s: enough for any start-up, and for the gyro's calibration
LONGEST_IMU_GAP = 0.26  # s: one lost sample of a 10 Hz IMU is bridged, and no more
IMU_SMOOTHING = 0.03  # s over which the reading at an instant is averaged, against vibration
ROUGHNESS_SHARE = 0.2  # of the samples' roughness that is noise: the rest is vibration, which integrates correctly

# The process model. Random walks are per sqrt(s), and are those of consumer MEMS units.
GYRO_BIAS_WALK = 5e-5  # rad/s
ACCEL_BIAS_WALK = 1e-3  # m/s^2
GRAVITY_SIGMA = 0.02  # m/s^2 by which its size differs over the Earth. The rest of a reading at rest is bias
GRAVITY_WALK = 2e-4  # m/s^2: keeps the filter listening
TIME_OFFSET_WALK = 1e-4  # s: clocks drift
GYRO_SCALE_ERROR = 0.004  # of the turn rate, as in data sheets
MAX_TIME_OFFSET = 0.25  # s: larger offsets are found from arrival times, in `sensors`
TIME_OFFSET_STEP = 0.05  # s: the offset's Jacobian holds this far in brisk motion
UNSEEN_ANGULAR_ACCEL = 3.0  # rad/s^2 that a handheld rig reaches between two samples or scans
UNSEEN_ACCEL = 2.0  # m/s^2, likewise
LONGEST_SPIN = 0.3  # s for which a turn is taken to go on without an IMU: turns are short
UNSEEN_RATE = 0.1  # rad/s after that
LONGEST_PREDICTION = 5.0  # s: after a longer gap, a clock has more likely jumped than the robot gone straight on
NOISY_SLIDE, NOISY_SLIDE_PER_DENSITY = 0.04, 40  # rad/s, and sqrt(Hz): a smaller change of rate is the gyro's noise
MAP_BENDING = 2e-4  # rad per sqrt(m) of new ground, at least: what the range bias at grazing angles does to a road
NOVELTY_POWER = 2  # on the share of a keyframe's points that found new cells: the mapped part holds the rest rigid
MAP_TILT_LENGTH = 300.0  # m of new ground over which that lean lasts: its causes are the sensor's own

# The innovation gate. NIS is the squared correction over its expected size.
CALM_NIS = 4.0  # above it the IMU's assumed variance rises, and below it falls: the map's errors are in the NIS too
GATE_NIS = 200.0  # above it the prediction is in doubt however well the scan fits, and other starts are tried
NOISE_SCALE_POWER = 0.3  # of NIS / CALM_NIS per scan, so that it takes about three scans to follow
MOST_NOISE_SCALE = 1e4  # on the variance; by then the IMU says no more than constant velocity
DOUBTED_SCALE = 5.0  # on the variance; above it, the monitors look for a cause
PULL_SECONDS = 5.0  # s over which corrections of the bias add up: a leaning map pulls too gently for one scan's NIS
BENDING_RATE = 3.0  # per m of new ground: the power of NIS / CALM_NIS by which that allowance changes
BENDING_MEMORY = 0.95  # the least NIS / CALM_NIS that is taken: a LiDAR that bent the map will do so again
MOST_BENDING_SCALE = 1e3  # on the map's variance; a real 16-beam drive bends by 4 deg in 200 m
DISAGREEING_ACCEL = 0.12  # m/s^2 that the scans keep taking from the velocity; a bias that warms up is followed
DISAGREEMENT_SECONDS = 3.0  # s for which they do

# Sampling. Sizes are multiples of `registration.points`.
PICKED_FROM = 3  # the registered points are spread over this many
RESERVE = 6  # are searched where a direction needs texture. For one that is merely weak, PICKED_FROM serve
MAPPED = 9  # a keyframe adds this many
FOUNDING = 18  # the first keyframe must give planes all by itself
WANTED_SIGMA = 0.006  # m along the weakest direction, beyond which the reserve is searched: a third of the range noise
MOST_ADDED = 400  # points from the reserve: more hardly add to one direction
USEFUL_GAIN, RESERVE_PAUSE = 1.5, 3  # a search that raised the information by less is not repeated for so many scans
BRIDGED = 2  # scans over which an IMU carries a useful search's gain, if they hold without it
LONGEST_SWEEP = 1.0  # s
SLICE_NS, GROUP_NS = 40_000_000, 95_000_000  # sweeps shorter than the first are registered so long at a time

# Residuals.
NOISE_FLOOR = 0.005  # m: no LiDAR and no wall is better
ROBUST_SIGMAS = 3.0  # standard deviations at which a residual's weight has fallen to a quarter
OUTLIER_SIGMAS = 7.0  # and at which it is zero: a lorry has so many points that the least weight would add up
INLIER_DISTANCE = 0.05  # m from a plane at which a point counts as half an inlier
RING_FACTOR = 4.0  # on the bearing noise: a whole ring shares its beam's error in elevation
DISTRIBUTION_POINTS = 4  # from which a rough cell's own covariance is trusted
DISTRIBUTION_FLOOR, DISTRIBUTION_ACROSS = 0.02, 0.1  # m added to its spread: all round, and across the rays
FIELD_CAUCHY_SCALE = 0.01  # m per m of range: the paper's loss
FIELD_NIS_SCALE = 30.0  # the field errs by a share of a cell, in step across points

# Degeneracy.
SIGNIFICANT = 2.5  # variances of its normal by which one plane must face a direction to speak for it
LEAST_FACING = 0.13  # and at least this cosine: two surfaces a step apart pool into a plane that leans less
SLOPE_EVIDENCE = 0.07  # of their normals' variance, a cautious figure, by which the other planes together must face it
SLOPE_TILT = 0.06  # rad^2: a plane whose normal is more uncertain shows no slope
EDGE_SHARE = 0.09  # of the points: so many rough ones may be the edges between planes, which hold nothing along them
PATTERN_SHARE = 0.75  # of a rough cell's information that is taken for the scan's own pattern, until it has parallax
BASELINE = 1.0  # m: a cell seen from this far away is beyond the field's reach of where the same beam falls now
PATTERN_RANGE = 60.0  # m: without that parallax, a plane this far off is as likely two rings that meet as a surface
PATTERN_SLOPE = 1e-3  # rad^2: the most that this adds for a gentle slope, which is a real surface at least
FALSE_PLANES = 0.02  # of the points: no more lie on such planes and face one direction, even in a corridor
CONFIRMING_POINTS = 5.0  # that face a direction, from which planes seen once count too: a chance match gives fewer
YOUNG_CONFIRMING_POINTS = 15.0  # the same in a trial run, where a corridor's rings make up to 2% false planes
OPEN_WOBBLE = 0.05  # rad by which an open direction seems to change from scan to scan
OPEN_SECONDS = 0.1  # s: a sweep, over which the same holds for the rates
OPEN_SIGMA = 0.02  # m: a direction that one scan fixes no better is open

# Registration.
ITERATIONS = 8
CONVERGED = 0.015  # m that the last step moved the points: about the range noise
ROUGH_PRIOR_EFFORT = 4  # without an IMU the start is far off, and steps among rough cells are short
SHARP_PRIOR = 0.02  # m: the robust scale starts from the prior's spread, which must have shrunk to this
ANNEALING = 6.0  # by which that variance shrinks per iteration
REASSOCIATE = 0.05  # m that the points may move before their cells are looked up again
WIDE_FIT_STRIDE, WELL_MATCHED = 4, 0.3  # one point in so many may fit a wide plane, while this share finds a surface
FEW_VOTES = 5.0  # points: so few do not lower a per-axis inlier ratio
SUPPORT_DISTANCE = 0.1  # m from its surface at which a point gives half its support
SUPPORT_BLOCK = 0.3  # of the RMS range: the edge of a block of space, about one object

# The coarse field.
COARSE_CELL, COARSE_RANGE, COARSE_POINTS = 1.5, 60.0, 30_000  # m, m, and the cells from which it is made
COARSE_NOISE = 0.04  # of a cell: the roughness that still counts as flat, as 1 cm does at the default cells
SEARCH_SIGMAS = 0.2, 2.0  # rad and m: its basin
SEARCH_YAW_STEP, MOST_SEARCH_TURNS = 0.35, 4  # rad between two starts, and their number on either side

# Supervision. Grades are inlier ratios over their usual values.
FEWEST_POINTS = 20  # fewer decide nothing
COVERED = 0.8  # m: a sensor that sees nothing farther is covered
BLOCKED, BLOCKED_NS = 2.0, 15_000_000_000  # so is, for this long, one whose wide view has shrunk to so many metres
UPRIGHT = 0.97  # cosine of the most that a result may tilt away from the IMU's prediction
SUSPECT, HOPELESS = 0.8, 0.5  # grades below which a result is tried again, and refused
COLLAPSE = 2.5  # so is one that fixes its weakest direction so many times worse than the last, firm one did
UNPROVEN = 0.7  # below this it is refused too, if the prediction was adrift and cannot vouch for it
WORST_USUAL, BEST_USUAL = 0.45, 0.8  # at rest every point meets itself, which says nothing of a scene in motion
CLEARLY_BETTER, FEWEST_BLOCKS = 1.3, 8.0  # a rival's support: a factor, and blocks on top; one vehicle fills fewer
ADRIFT = 0.3  # m of uncertainty at which the prediction may be beyond the field's reach
LOOSE = np.repeat([0.05, 0.2, 0.5, 0.1], 3)  # rad, m, rad/s, m/s, for a retry: a jump must not become a velocity
AUDITED_SIGMA = 0.005  # m along the weakest direction, beyond which the velocity gets a second opinion
AUDIT_SECONDS, AUDIT_PAUSE_NS = (
    0.55,
    1_000_000_000,
)  # between its two keyframes, so that 1 m/s shows; and until the next
PATIENCE_NS = 1_500_000_000  # for which sweeps with a clear view may miss the map, before a new one is begun

# Initialization.
INITIALIZATION_SECONDS = 0.85  # of sweeps: the least that shows an acceleration
TRIAL_POINTS = 800  # registered in a trial run
SEARCHED_POINTS = 12_000  # of two sweeps, in the search over all shifts: thin poles need several each
SEARCHED_SHIFTS, RIVAL_VOTES = 3, 0.7  # so many are tried, if they have this share of the best one's votes
FEWEST_VOTES = 5.0  # blocks by which a shift must stand out from those around it; a corridor's ridge has none that does
DISTINCT_SPEED = 0.7  # m/s: about what that search resolves
COARSE_ERROR = 0.25  # of the speed: what the coarse pass misses, as the scan's pattern holds it back
BLIND_SIGMA = 0.1  # m: what a sweep fixes no better is a stray false plane or two
UNFELT_BIAS = 0.005  # rad/s of gyro bias that the accelerometer's noise, or a slight change of pace, may hide
STILL = 0.08  # m/s: the first velocity's own error
CRUISING = 3.0  # m/s from which a body is taken to go where it points, so that a turn is an acceleration
HIDDEN_ACCEL = 0.5  # m/s^2 that a robot may gain or lose in its first second, unseen along an open direction
FAINT_ACCEL = 0.06  # m/s^2: the young map's own errors bend the path as much

# Inferred point times.
SWEEP_DURATIONS = 0.0, 0.105, 0.21  # s: one instant, or a turn at 10 Hz (or faster), or at 5 Hz
TELLING_SKEW = 0.12  # m that a point 10 m away moves in 0.1 s; with less, the hypotheses look alike
TIMING_SWEEPS, TIMING_CELL = 4, 0.35  # of a trial run, and its cells in m
TIMING_HANDICAPS = 0.02, 0.005  # log inlier ratio that six more unknowns gain anyway: without an IMU, and with one
TIMING_MARGIN, TIMING_MEMORY = 0.01, 0.8  # evidence that changes the choice, and the share of it kept per trial
TIMING_PAUSE, LONGEST_TIMING_PAUSE = 0.5, 30.0  # s between trials: it grows with their number

# Rest.
REST_SECONDS = 1.0  # s of raw readings
REST_RATE, REST_ACCEL = 0.02, 0.04  # rad/s and m/s^2: the most that they may differ from rest, however noisy
REST_GATE = 4.0  # of their noise, where that is less
REST_SPEEDS = 0.03, 0.08  # m/s that the state may move: at least, and at most if it is that unsure
REST_SIGMAS = 0.01, 0.002  # m/s and rad/s: how still a resting robot is
LEAST_TURN = 0.01  # rad per m that the points move: a motion that turns less is a shift

# Intensity. Contrast is the logarithm of a ratio of intensities.
TEXTURE_SIGMA = 0.012  # m along the weakest direction, beyond which intensity is used: about what it can give
TEXTURE_KEPT_NS = 3_000_000_000  # after the last such scan, as directions open and close in turns
TEXTURE_SPACING, TEXTURE_RANGE = 0.2, 15.0  # m between nodes, and m within which a LiDAR fills them
TEXTURE_POINTS, FEWEST_PATCHES = 600, 100  # the most that are registered, and the fewest that give a response
DARK = 0.1  # of the mean intensity, added before the logarithm: darker returns are mostly noise
RESPONSE_MEMORY = 0.97  # per scan: the response must change slowly, or the texture would not match it
BEAM_GAIN_ERROR = 0.04  # contrast between beams, which travels with the sensor and must not count as texture
LEAST_EXPLAINED = 0.2  # of the contrast's variance that the texture must predict; noise gives none
STEEP = 3.0  # a gradient's square over its variance, from which a point is worth registering
TEXTURE_INFLATION = 2.0  # on the variance: neighbouring points share nodes

# Wheels.
WHEEL_NOISE = np.array([0.02, 0.05, 0.1])  # m/s forward, sideways and up: encoders, skid, and suspension
WHEEL_CREEP = np.array([0.01, 0.03, 0.05])  # of the speed: creep under torque, and a frame that is 2 to 3 deg askew
WHEEL_SCALE_SIGMA, WHEEL_SCALE_WALK = 0.03, 1e-4  # tyres wear and are loaded; per sqrt(s)
WHEEL_GATE = 11.3  # chi-square with 3 degrees of freedom, 99%: beyond it the wheels slip
WHEEL_WINDOW_NS = 150_000_000  # older samples lie outside the sweep's motion
MOVING, WHEEL_MEMORY = 0.2, 60  # m/s, and scans: the wheels are reported if half of so many in motion were rejected

# The extrinsic. Pairs are of its rotation in rad, and of its translation in m.
MOUNT_SIGMAS = 0.02, 0.04  # how far off one from a drawing or a tape is
MOUNT_FLOORS = 0.004, 0.002  # what the IMU's own axis and scale errors feign
FAIR_MOUNT = 0.007, 0.012  # per axis: an extrinsic this good is not reported as wrong
MOUNT_GATE = 11.3  # chi-square with 3 degrees of freedom, 99%
REPORTED_SIGMA, REPORT_EVERY = 0.01, 20  # m to which it must be known to be reported, and scans between two looks
LARGEST_MOUNT_TURN = 0.25  # rad: beyond this the linearisation fails, and the gyro's calibration takes over
EXCITING_RATE, EXCITATION_SECONDS = 0.1, 2.0  # rad/s RMS of change in the turn rate over so long; a car's sway is less
SLOWEST_CALIBRATING = 0.03  # s between samples: a slower IMU misses the motion that shows the extrinsic

# The carrier. A look is a scan that is kept as a coarse range image.
CARRIER_RANGE, CARRIER_VOXEL = 2.5, 0.2  # m from the LiDAR, as far as a pallet or a car's roof reaches; m
LOOK_POINTS, KEPT_LOOKS = (
    6000,
    7,
)  # several per pixel; looks that reach 2 m back or more, from where a follower's place shows
LOOK_SPACING = 0.25  # m: more than a voxel, so that what stands still is not in the same one twice
LOOK_NS = 150_000_000, 350_000_000, 950_000_000  # between looks: at the start, with a suspicion, and otherwise
SOLID_DEPTH = 0.25  # m within which the ranges of a pixel lie, if one surface fills it
PASSED_BEYOND = 1.25, 0.3  # a factor on the range, and m on top: the scans are not deskewed
CARRIER_STEPS = 0.4, 0.1, 2.0  # a voxel's score per look with evidence, and without; its cap. From 1 it is masked
CARRIER_MEMORY = 20  # looks over which a voxel's share of evidence is taken: people pass within fewer
CARRIER_SHARES, FEWEST_CARRIER_VOXELS = (0.1, 0.5), 3  # a voxel is in the box from the first; so many above the second
UNPROVEN_RANGE, MOST_UNPROVEN = 1.5, 0.6  # m within which points wait for that proof, and their largest share
PROVING_WAY, PROVING_LOOKS = 3.0, (8, 30)  # m and looks that the proof takes; after the second number it is given up

# IMUs that are not as they seem.
DEGREES_RATIO = 7.5  # of the gyro's rate to the scans': halfway between 1 and 57, as a factor
ROUGHEST_GYRO = 1.0  # its noise over the accelerometer's, in SI: about 0.1, with or without vibration, and 6 in deg/s
NOISIEST_GYRO = 2e-3  # rad/s/sqrt(Hz): several times that of the cheapest units; a good one in deg/s seems noisier
SEEN_TURN = 0.02  # rad: a scan that fixes the attitude no better, as on open ground, says nothing of the gyro
CHECKED_SCALE = 30.0  # on the IMU's variance, from which its signs, unit and gravity are checked
CHECKED_BIAS = 1.5  # m/s^2: likewise, as the filter takes a steady error for a bias
CHECK_NS = 2_000_000_000, 500_000_000, 8_000_000_000  # until the first verdict, between two, and until giving up
CHECKED_NS, FEWEST_CHECKED = 3_000_000_000, 10  # of path, in which the acceleration changes; poses for nine unknowns
CHECK_PAUSE_NS = 3_000_000_000  # after the second check that found nothing; it doubles
KNOWN_TURN, TOPPLING_TURN = 0.02, 0.35  # rad: a wrong extrinsic is known well; it leans odom more than no IMU would
TILTING_BIAS, KNOWN_BIAS = 0.3, 0.04  # m/s^2 across gravity, which tilts odom by 1.75 deg; and how well it is known

# Keyframes and the map.
KEYFRAME_SPACING_NS = 250_000_000  # while an IMU bridges them, a few dense keyframes beat many thin ones
NEW_VIEW = 15.0  # deg: after such a turn a keyframe does not wait
YOUNG_MAP_NS = 250_000_000  # nor in a map this young
WEAK_SPACING = 0.5  # m: nor after this, where landmarks are rare and each must be seen twice
STANDING_KEYFRAME_NS = 1_000_000_000  # a robot at rest still adds a sweep this often
FINEST_TRACKED = 0.2  # m: around smaller cells, the rings of a sparse LiDAR are too far apart to give planes
WINDOW_STEP = 0.08  # of the window's radius, travelled between two moves of it
LEANING = np.radians(1.35)  # odom is levelled again beyond this; a consumer IMU's bias mostly leans it by less
LEANING_SIGMA = np.radians(0.2)  # once the lean is known so well, or is beyond that by three standard deviations
LEVELLING_RADIUS = 25.0  # m from the start: farther on, the kink in the path would be worse than the lean

# Elevators.
CABIN_RADIUS = 3.0  # m: nearly all points lie this close, sideways
RIDE_MEMORY_NS = 1_500_000_000  # a ride shows within this time of its start
RIDE_SPEED = 0.3  # m/s by which the accelerometer and the scans must differ: the slowest elevators go faster
ARRIVED_SECONDS = 2.0  # s without that speed
RIDE_ACCEL = 0.1  # m/s^2: a cabin that gains less is cruising
LONGEST_SPEEDING, LONGEST_RIDE = 5.0, 120.0  # s: what speeds up, or goes on, for longer is a bias and no elevator
RIDE_HEIGHT_SIGMA, RIDE_BIAS_SIGMA = 0.15, 0.02  # m, and m/s^2: the height's error at the start, and its growth

# The published covariance.
ROUGH_DRAG = 0.11  # m in a second, without an IMU, where all cells are rough: they fit wherever the scan is put
CAUTION = 1.6  # the filter takes the map for true; over a second the map's own errors add about as much again
DEAD_RECKONING_SIGMAS = np.repeat([0.05, 0.01], 3)  # m and rad: the least doubt of a pose that no scan confirms
SLIP = 1e-3  # m per metre travelled
WEAK_METRES, WEAK_DEGREES = 0.05, 0.5  # of the last second's motion, beyond which health is weak: a Nav2 cell
