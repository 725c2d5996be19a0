"""The optimizer under Lightning, the Trainer of transformers and peft, with no download."""

import math
import runpy

import pytest
import torch
from support import ROOT, quietly

import torchtemper as tt


def example(name, *packages):
    for package in packages:
        pytest.importorskip(package)
    return runpy.run_path(str(ROOT / "examples" / name))


def assert_same_job(resumed, whole):
    assert resumed.steps == whole.steps
    for posterior_part in (list, lambda posterior: posterior.model.state_dict()):
        torch.testing.assert_close(posterior_part(resumed), posterior_part(whole), rtol=0, atol=0)


def assert_predicts_digits(new):
    """Logistic regression scores about -0.2, and guessing -2.3."""
    assert new.log_score > -0.25 and new.epistemic.mean() > 1e-3


def predict(posterior, test):
    with quietly():  # in so few steps the draws may still be improving
        return posterior.predict(test, likelihood=tt.CategoricalLikelihood())


def test_lightning(tmp_path):
    program = example("with_lightning.py", "lightning")
    with quietly():
        assert_predicts_digits(program["main"](["--epochs=8", f"--folder={tmp_path}"]))
    (checkpoint,) = tmp_path.rglob("*.ckpt")
    posterior = program["Classifier"].load_from_checkpoint(checkpoint).posterior
    assert len(posterior) == 32
    assert_predicts_digits(predict(posterior, program["load"]()[1]))


def test_lightning_resumes_with_clipping_accumulation_and_autocast(tmp_path):
    program = example("with_lightning.py", "lightning")
    from lightning.pytorch.callbacks import ModelCheckpoint

    def fit(resume=None):
        options = {"gradient_clip_val": 1.0, "accumulate_grad_batches": 2, "accelerator": "cpu"}
        options |= {"precision": "bf16-mixed", "enable_progress_bar": False}
        saver = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1)
        return program["fit"](program["load"]()[0], 4, resume, callbacks=[saver], **options)

    whole = fit().posterior
    assert whole.steps[0] < 30 < whole.steps[-1] == 40
    assert_same_job(fit(tmp_path / "step=30.ckpt").posterior, whole)


def test_trainer(tmp_path):
    program = example("with_trainer.py", "transformers", "accelerate")
    with quietly():
        assert_predicts_digits(program["main"](["--steps=160", f"--folder={tmp_path}"]))


def test_trainer_resumes_with_its_scheduler_clipping_accumulation_and_autocast(tmp_path):
    program = example("with_trainer.py", "transformers", "accelerate")

    def fit(resume=None):
        options = {"lr_scheduler_type": "linear", "max_grad_norm": 1.0, "bf16": True}
        options |= {"gradient_accumulation_steps": 2, "per_device_train_batch_size": 16}
        options |= {"output_dir": tmp_path, "save_steps": 10, "use_cpu": True}
        return program["fit"](program["load"]()[0], 12, resume, **options)

    whole = fit()
    assert whole.steps[0] < 10 < whole.steps[-1] == 12
    assert_same_job(fit(str(tmp_path / "checkpoint-10")), whole)


def test_lora(tmp_path):
    program = example("lora.py", "transformers", "peft")
    import tokenizers
    import transformers

    words = {word: index for index, word in enumerate("abcdefgh")}
    tokenizer = tokenizers.Tokenizer(tokenizers.models.WordLevel(words))
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer).save_pretrained(tmp_path)
    torch.manual_seed(0)
    sizes = {"vocab_size": 8, "n_positions": 32, "n_embd": 64, "n_layer": 1, "n_head": 2}
    config = transformers.GPT2Config(**sizes, initializer_range=0.15)
    transformers.GPT2LMHeadModel(config).save_pretrained(tmp_path)
    # Tosses of a coin, which nothing predicts better than by log(1/2).
    (tmp_path / "text").write_text(" ".join("ab"[i] for i in torch.randint(2, (2000,))))

    with quietly():
        options = [f"--model={tmp_path}", "--steps=100", "--lr=0.02"]
        scores = program["main"]([str(tmp_path / "text"), *options])
    assert scores["pretrained"] < -1.5
    assert [scores["AdamW"], scores["Langevin"]] == pytest.approx([math.log(0.5)] * 2, abs=0.1)
