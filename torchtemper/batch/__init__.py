"""Many problems at once: what `sample`, `AIS`, `SMC` and `bridged` share on a batch."""
