"""Bundle adjustment of recorded runs, over planes, the IMU, odometry and GNSS."""
