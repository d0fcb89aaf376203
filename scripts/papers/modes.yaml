# Filter against keyframe against hybrid. Give the recordings on the command line.
modes: [keyframe, filter, hybrid]
scenes: [room, office]
