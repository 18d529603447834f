"""The experiments of Yang, Zheng and Li, repeated."""
