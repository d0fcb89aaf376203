# Munguía and Grau 2010: the three initializations, on images. Give the recordings on the command line.
modes: []
scenes: [room, office]
seeds: [0, 1, 2]
variants:
  undelayed: {mode: filter, sensors: camera, filter.initialization: undelayed}
  delayed: {mode: filter, sensors: camera, filter.initialization: delayed}
  concurrent: {mode: filter, sensors: camera, filter.initialization: concurrent}
