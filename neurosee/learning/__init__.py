"""The four networks, their targets and their training. Only `networks`, `module` and `export` import torch."""
