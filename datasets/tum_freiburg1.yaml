# The colour camera of TUM RGB-D's freiburg1 sequences.
camera:
  model: radtan
  size: [640, 480]
  intrinsics: [517.3, 516.5, 318.6, 255.3]
  distortion: [0.2624, -0.9531, -0.0054, 0.0026, 1.1633]
