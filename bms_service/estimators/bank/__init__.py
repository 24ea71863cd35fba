"""The default estimator: for each cell, a bank of Kalman filters that compete to explain its voltage."""
