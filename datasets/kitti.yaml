# KITTI's car. The lens comes from each sequence's calib.txt.
mount: {position: [0, 0, 1.65], rpy_deg: [0, 0.8, 0]}
