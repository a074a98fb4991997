"""Every family that `transformers` classifies with answers a text as `peft` does, and as alone."""

import contextlib
import json
import warnings
from pathlib import Path

import pandas as pd
import peft
import pytest
import torch
import transformers
from problems import close
from texts import TOPICS, WORDS, write_model, write_texts
from transformers.models.auto.modeling_auto import MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING_NAMES

from decentral_torch.training import predict
from decentral_torch.training.pretrained import Pretrained

END = 2
ROWS = [[5, 6, 7, 8, 9, END], [7, 4, 9, 9, 5, 6, 8, 4, 5, END], [6, END, 8, 5, 4, 7, 9, END]]
SIZES = {
    32: "hidden_size d_model n_embd dim emb_dim embedding_size intermediate_size d_ff d_inner dff "
    "ffn_dim encoder_ffn_dim decoder_ffn_dim hidden_dim moe_intermediate_size word_embed_proj_dim "
    "shared_expert_intermediate_size pooler_hidden_size true_hidden_size intra_bottleneck_size "
    "entity_emb_size entity_vocab_size input_embedding_size output_embedding_size ffn_hidden_size "
    "attention_hidden_size d_latents num_latents",
    16: "head_dim d_head d_kv kv_channels v_head_dim kv_lora_rank q_lora_rank attention_head_size",
    8: "rotary_dim qk_rope_head_dim qk_nope_head_dim",
    2: "num_hidden_layers encoder_layers decoder_layers num_decoder_layers num_attention_heads "
    "num_key_value_heads encoder_attention_heads decoder_attention_heads num_experts_per_tok "
    "num_self_attends_per_block num_self_attention_heads num_cross_attention_heads eos_token_id",
    4: "num_experts num_local_experts n_routed_experts",
    1: "n_group topk_group pad_token_id first_k_dense_replace",
    0: "bos_token_id decoder_start_token_id",
    40: "vocab_size",
}
UNSET = ("token_id", "head_dim", "vocab_size", "key_value_heads", "per_tok")
SPECIAL = {
    **{
        family: {"head_dim": 8}
        for family in ("axk1", "axk2", "deepseek_v2", "deepseek_v3", "minicpm3")
    },
    "t5": {"decoder_start_token_id": 0},
    "funnel": {"block_sizes": [1, 1], "block_repeats": [1, 1]},
    "gpt_neo": {"attention_layers": ["global", "local"]},
    "longformer": {"attention_window": 4},
    "reformer": {"axial_pos_embds": False, "attn_layers": ["local"], "local_attn_chunk_length": 64},
    "xmod": {"default_language": "en_XX"},
    "lilt": {"hidden_size": 48},
    "layoutlmv3": {"hidden_size": 48, "coordinate_size": 8, "shape_size": 8, "visual_embed": False},
    "jamba": {"attn_layer_period": 2, "attn_layer_offset": 1, "use_mamba_kernels": False},
}
# One of each way of reading a row: the first token, the last, the end token, or all together.
USUAL = ["bert", "deberta-v2", "gpt2", "llama", "bart", "t5", "xlnet", "fnet"]


def shrink(config):
    for size, names in SIZES.items():
        for name in names.split():
            with contextlib.suppress(AttributeError, NotImplementedError):
                if getattr(config, name) is not None or name.endswith(UNSET):
                    setattr(config, name, size)
    for name, value in vars(config).items():
        if isinstance(value, transformers.PretrainedConfig):
            shrink(value)
        elif name.endswith(("layer_types", "block_type")) and value:
            setattr(config, name, [value[0], value[-1]])
    return config


def tiny(family, folder, **more):
    config = shrink(transformers.AutoConfig.for_model(family))
    config.update({"num_labels": 3, "initializer_range": 0.3, **SPECIAL.get(family, {}), **more})
    build = transformers.AutoModelForSequenceClassification.from_config
    with torch.device("meta"):
        assert build(config).num_parameters() < 3e7
    network = build(config).eval()
    network(input_ids=torch.tensor(ROWS[:1]))
    network.save_pretrained(folder)
    return network


def check(base, adapter):
    model = Pretrained(str(base), 3, list("abc"), lora=2)
    x = torch.tensor([row + [-1] * (12 - len(row)) for row in ROWS])
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    torch.nn.functional.cross_entropy(model(x), torch.arange(3)).backward()
    assert any(param.grad is not None and param.grad.any() for param in model.head.parameters())
    optimizer.step()
    model.save_adapter(adapter)
    theirs = peft.AutoPeftModelForSequenceClassification.from_pretrained(adapter, num_labels=3)
    with torch.no_grad():
        alone = torch.cat([theirs.eval()(input_ids=torch.tensor([row])).logits for row in ROWS])
        close(model(x), alone, 1e-3 * max(1, alone.abs().max()))


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(each, marks=[] if each in USUAL else pytest.mark.slow)
        for each in MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING_NAMES
    ],
)
def test_a_text_has_one_answer(family, tmp_path):
    warnings.simplefilter("ignore")
    try:
        tiny(family, tmp_path / "base")
    except Exception as error:
        assert family not in USUAL
        pytest.skip(f"transformers cannot run a tiny {family} on tokens: {error!r:.200}")
    # I-BERT has none of the layers that peft adapts, and an old FNet takes no mask from peft.
    if family == "ibert" or (family == "fnet" and transformers.__version__.startswith("4.")):
        with pytest.raises(ValueError, match=r"choose another model\.name"):
            check(tmp_path / "base", tmp_path / "adapter")
        return
    check(tmp_path / "base", tmp_path / "adapter")


@pytest.mark.parametrize(
    ("family", "more"),
    [
        ("llama", {"pad_token_id": None}),
        ("llama", {"pad_token_id": -1}),
        ("llama", {"pad_token_id": END}),
        ("roberta", {"num_labels": 2}),
        ("bart", {"num_labels": 5}),
    ],
)
def test_so_it_has_with_odd_padding_or_another_head(family, more, tmp_path):
    tiny(family, tmp_path / "base", **more)
    check(tmp_path / "base", tmp_path / "adapter")


def test_a_head_that_knows_the_classes_in_another_order_keeps_its_answers(cli, tmp_path):
    names, rows = [name.upper() for name in reversed(TOPICS)], write_texts("rows.csv", 30)
    base = write_model(tmp_path)
    network = tiny("bert", base, id2label=dict(enumerate(names)), pad_token_id=0)
    assert len(WORDS) < 40
    words = ["data=text", "data.path=rows.csv", "data.target=topic", f"model.name={base}"]
    cli(*words, "agents=2", "steps=1", "lr=0")
    tokens = transformers.AutoTokenizer.from_pretrained(base)(list(rows.text), padding=True)
    tokens = {key: torch.tensor(tokens[key]) for key in ("input_ids", "attention_mask")}
    before = pd.DataFrame(network(**tokens).logits.softmax(1).tolist(), columns=names)
    after = predict(cli.folder, list(rows.text), probabilities=True)
    assert after.values == pytest.approx(before[after.columns.str.upper()].values, abs=1e-5)
    opened = peft.AutoPeftModelForSequenceClassification.from_pretrained(cli.folder / "adapter")
    classes = json.loads(Path(cli.folder, "encoding.json").read_text())["classes"]
    assert list(opened.config.id2label.values()) == classes
    assert opened(**tokens).logits.softmax(1).detach() == pytest.approx(after.values, abs=1e-5)
