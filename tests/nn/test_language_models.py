"""A module that computes its own loss is scored as that loss scores it, or refused."""

import pytest
import torch
from networks_support import Custom, draws_of, seeded
from torch import nn
from torch.distributions import Categorical
from torch.nn import functional as F
from torch.utils.data import DataLoader, StackDataset

import torchtemper as tt

TOKENS = torch.randint(1, 9, (5, 6), generator=seeded(0))
MASK = (torch.arange(6) < torch.tensor([6, 4, 5, 6, 3])[:, None]).long()
BATCH = {"input_ids": TOKENS * MASK, "attention_mask": MASK, "labels": TOKENS.where(MASK > 0, -100)}


def model_of(kind):
    transformers = pytest.importorskip("transformers")
    if kind == "causal":
        sizes = {"n_embd": 8, "n_layer": 1, "n_head": 2, "bos_token_id": 1, "eos_token_id": 1}
        config = transformers.GPT2Config(vocab_size=9, n_positions=6, **sizes)
        return transformers.GPT2LMHeadModel(config).eval()
    if kind == "masked":
        sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
        config = transformers.BertConfig(vocab_size=9, num_hidden_layers=1, **sizes)
        return transformers.BertForMaskedLM(config).eval()
    sizes = {"layers": 1, "attention_heads": 2, "ffn_dim": 8}
    sizes = {f"{side}coder_{k}": size for side in ("en", "de") for k, size in sizes.items()}
    config = transformers.BartConfig(vocab_size=9, d_model=8, max_position_embeddings=8, **sizes)
    return transformers.BartForConditionalGeneration(config).eval()


def summed_loss(target, draw, batch, shifts):
    counted = (batch["labels"][:, int(shifts) :] != -100).sum()
    return target.load(draw)(**batch).loss.detach() * counted


def assert_scored(target, draw, wanted):
    seen = target.pointwise_log_likelihood(draw)["y"].sum()
    torch.testing.assert_close(seen, wanted, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kind", ["causal", "masked", "seq2seq"])
def test_the_likelihood_is_the_models_own_loss(kind):
    model, batch = model_of(kind), dict(BATCH)
    if kind == "masked":
        batch["input_ids"] = TOKENS.where(TOKENS % 2 == 0, 0)
        batch["labels"] = BATCH["labels"].where(TOKENS % 2 == 1, -100)
    if kind == "seq2seq":
        batch["labels"] = BATCH["labels"].roll(1, 0)
        with pytest.raises(ValueError, match="Add decoder_input_ids"):
            tt.ModulePosterior(model, batch, tt.CategoricalLikelihood())
        batch["decoder_input_ids"] = model.prepare_decoder_input_ids_from_labels(batch["labels"])
    loader = DataLoader(StackDataset(**batch), 2, shuffle=True)
    target = tt.ModulePosterior(model, loader, tt.CategoricalLikelihood())
    wanted = -summed_loss(target, draw := draws_of(target, 1), batch, kind == "causal")
    assert_scored(target, draw, wanted)
    torch.testing.assert_close(target.predict(draw, batch).log_density.sum(), wanted)


def test_labels_are_shifted_once_whoever_does_it():
    model, shifted = model_of("causal"), {"input_ids": TOKENS[:, :-1], "labels": TOKENS[:, 1:]}
    for data in ((TOKENS, TOKENS), tuple(shifted.values()), shifted):
        target = tt.ModulePosterior(model, data, tt.CategoricalLikelihood())
        whole, draw = {"input_ids": TOKENS, "labels": TOKENS}, draws_of(target, 1)
        assert_scored(target, draw, -summed_loss(target, draw, whole, True))
    with pytest.raises(ValueError, match="Give all data in one form"):
        target.predict(draw, whole)


class SmoothedBigram(nn.Embedding):
    def forward(self, tokens, targets=None):
        logits = super().forward(tokens)
        if targets is None:
            return logits
        loss = F.cross_entropy(logits[:, :-1].mT, targets[:, 1:], label_smoothing=0.1)
        return logits, loss + self.weight.square().sum()


def test_a_loss_of_ones_own_shows_its_shift_through_its_other_terms():
    data = {"tokens": TOKENS, "targets": TOKENS}
    target = tt.ModulePosterior(
        SmoothedBigram(9, 9), data, tt.CategoricalLikelihood(), label="targets"
    )
    table = (draw := draws_of(target, 1))["weight"][0].log_softmax(1)
    assert_scored(target, draw, table[TOKENS[:, :-1], TOKENS[:, 1:]].sum())


def summed(logits, y):
    return -F.cross_entropy(logits.mT, y, reduction="sum")


def test_a_likelihood_that_shifts_for_itself_is_left_alone():
    target = tt.ModulePosterior(
        nn.Embedding(9, 9), (TOKENS, TOKENS), lambda out, y: summed(out[:, :-1], y[:, 1:])
    )
    table = (draw := draws_of(target, 1))["weight"][0].log_softmax(1)
    assert_scored(target, draw, table[TOKENS[:, :-1], TOKENS[:, 1:]].sum())


@pytest.mark.parametrize(
    "likelihood", [tt.CategoricalLikelihood(), lambda out: Categorical(logits=out), summed]
)
def test_a_causal_model_with_no_loss_is_warned_of_copying_and_an_autoencoder_is_not(likelihood):
    causal = Custom(lambda s, x: s.table(x).cumsum(1), table=nn.Embedding(9, 9))
    with pytest.warns(tt.TemperWarning, match="scored on copying"):
        tt.ModulePosterior(causal, (TOKENS, TOKENS), likelihood)
    causal.fn = lambda s, x: s.table(x).mean(1, keepdim=True).expand(-1, 6, -1)
    assert torch.equal(tt.ModulePosterior(causal, (TOKENS, TOKENS), likelihood).y.squeeze(), TOKENS)


def test_fan_in_and_fresh_starts_of_gpt2_with_an_adapter():
    peft, model = pytest.importorskip("peft"), model_of("causal")
    prior = tt.fan_in_prior(model)
    scales = [prior[f"transformer.h.0.mlp.{name}.weight"].scale for name in ("c_fc", "c_proj")]
    assert scales == pytest.approx([8**-0.5, 32**-0.5])
    lora = peft.LoraConfig(r=2, target_modules=["c_attn"], fan_in_fan_out=True)
    model = peft.get_peft_model(model, lora)
    nn.init.normal_(model.transformer.h[0].attn.c_attn.lora_B.default.weight)  # as if trained
    target = tt.ModulePosterior(model, BATCH, tt.CategoricalLikelihood())
    a, b = target.initialized(2).values()
    assert not b.any() and (a[0] != a[1]).all()
    assert_scored(target, draw := draws_of(target, 1), -summed_loss(target, draw, BATCH, True))
