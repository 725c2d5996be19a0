"""Problems with known answers, for tests and studies. No sampler imports them."""
