"""The inverse-depth EKF behind `--mode filter`. Private: use it through `ptam_robot.Slam`."""
