"""Upper limits on the size of inputs. All are far above real use, and docs/inputs.md states them."""

# These keep a damaged or oversized file from exhausting memory.
MAX_IMAGE_SIDE_PX = 8192
# An uncompressed image of that size, with four channels of 16 bits, takes 512 MB.
MAX_IMAGE_MB = 520
MAX_TEXT_MB = 256
MAX_YAML_MB = 2
# A map and a MATLAB file are measured unpacked, since a small archive can hold huge arrays.
MAX_MAT_MB = 64
MAX_MAP_MB = 4096
# The YAML parser is recursive, so deep nesting would overflow the stack.
MAX_YAML_DEPTH = 32
# Nodes are counted with every alias written out, since aliases let a small file expand exponentially.
MAX_YAML_NODES = 200_000
# A floor plan's rectangle takes a byte for each cell in a file or an array. At 5 cm this is a square of over 2 km.
MAX_PLAN_CELLS = 2_000_000_000
