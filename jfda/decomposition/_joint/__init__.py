"""`joint_fpca`."""
