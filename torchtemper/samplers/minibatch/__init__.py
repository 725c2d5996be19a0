"""Chains of `optim.Langevin` on minibatches, for networks too costly for any other method."""
