"""The parts of `benchmark.py`. Only the `with_*` modules, which workers run, load a sampler."""
