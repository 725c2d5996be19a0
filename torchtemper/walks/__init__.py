"""The walks along a path that samplers share, and the pilot runs that tune them."""
