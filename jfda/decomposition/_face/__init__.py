"""Fast covariance estimation (FACE), for curves on one grid."""
