"""The most that an input may hold. All are far above real use, and docs/inputs.md states them."""

IMAGE_SIDE_PX = 8192
TEXT_MB = 256
YAML_MB = 2
YAML_DEPTH = 32
YAML_NODES = 200_000  # with every alias written out
MAP_MB = 4096  # unpacked
