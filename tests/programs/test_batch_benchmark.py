"""The benchmark of batches, at a tiny size and on made-up images."""

import batches
import torch
from bench import batch_problems as problems


def test_its_tables_are_made_and_its_known_answers_agree_with_sample(monkeypatch, capsys):
    images = (torch.randn(4008, 2) @ torch.randn(2, 12) + torch.randn(4008, 12)).sigmoid()
    monkeypatch.setattr(problems, "digits", lambda: images)
    size = batches.Size(2, 2, ((3, 1),), training_steps=2, grid_step=0.1, latents=3, simulated=1)
    batches.main(["--parts", "cost", "trust", "bounds"], size)
    assert "| encoder |" in capsys.readouterr().out
    for batch, _, results in batches.solved(size).values():
        assert ((results.log_z - batch.log_z).abs() < 4 * results.log_z_se).all()


def test_the_peer_finds_the_known_answer():
    batch = problems.decay_curves(32)
    errors = problems.ais_by_hand(batch, 200, 3) - batch.log_z
    assert errors.std() < 1 and (errors.exp().mean() - 1).abs() < 4 * errors.exp().std() / 32**0.5
