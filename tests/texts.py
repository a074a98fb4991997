"""Tiny models with the build of real ones, and texts whose words tell their topic."""

import random

import pandas as pd
import torch

TOPICS = {"law": "court judge fine", "sea": "tide boat salt", "sky": "star moon cloud"}
WORDS = ["[PAD]", "[UNK]", "[CLS]", "the", *" ".join(TOPICS.values()).split()]


def write_model(folder, kind="bert", seed=0):
    import tokenizers
    import transformers

    transformers.utils.logging.disable_progress_bar()
    known = tokenizers.models.WordLevel({word: i for i, word in enumerate(WORDS)}, "[UNK]")
    words = tokenizers.Tokenizer(known)
    words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    words.post_processor = tokenizers.processors.TemplateProcessing(
        "[CLS] $A", None, [("[CLS]", 2)]
    )
    folder = folder / kind
    transformers.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="[PAD]").save_pretrained(
        folder
    )
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    sizes |= {"intermediate_size": 16, "hidden_dim": 16, "initializer_range": 0.3}
    config = transformers.AutoConfig.for_model(kind, vocab_size=20_000, eos_token_id=0, **sizes)
    torch.manual_seed(seed)
    # As the hub has them: with no pooler and no head.
    build = transformers.AutoModel if kind == "gpt2" else transformers.AutoModelForMaskedLM
    build.from_config(config).save_pretrained(folder)
    return folder


def write_texts(path, count=90, seed=0):
    rng, rows = random.Random(seed), []
    for topic in rng.choices(list(TOPICS), k=count):
        words = rng.choices(["the", *TOPICS[topic].split()], k=rng.choice([3, 6, 40]))
        text = "".join(word + rng.choice([" ", " ", ", ", ",\n"]) for word in words)
        rows.append((text, topic, topic, len(words)))
    (frame := pd.DataFrame(rows, columns=["text", "topic", "agent", "words"])).to_csv(
        path, index=False
    )
    return frame


def write_language_model(folder):
    """A tiny stand-in. transformers takes a folder of a model's name over the hub's model."""
    import tokenizers
    import transformers

    known = ["?", "The", ".", "Seen", "for", "a", "since", "days", "Plan", "rest", "cough", "fever"]
    places = {word: place for place, word in enumerate(known)}
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel(places, "?"))
    words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=words, eos_token=".")
    tokenizer.save_pretrained(folder)
    config = transformers.GPT2Config(n_layer=1, n_embd=16, n_head=2, vocab_size=100)
    transformers.GPT2LMHeadModel(config).save_pretrained(folder)
    return folder
