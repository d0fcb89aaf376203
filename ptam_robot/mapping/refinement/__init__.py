"""What joins the images in adjusting a map: measured motions, the floor, the scale and the calibration."""
