"""LoRA on a small language model, with Hugging Face's Trainer.

Its argument is a folder that has notes.txt, with a text on each line. If it does not exist, made-up
ones are written there. The best adapter is saved in it. A second argument names another model.
"""

import sys
from pathlib import Path

import made_up
import peft
import transformers as hf

import decentral_torch as dt

folder = made_up.notes(Path(sys.argv[1]))
name = sys.argv[2] if sys.argv[2:] else "distilbert/distilgpt2"
tokenizer = hf.AutoTokenizer.from_pretrained(name)
tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
rows = [tokenizer(line) for line in (folder / "notes.txt").read_text().splitlines()]

hf.set_seed(0)
base = hf.AutoModelForCausalLM.from_pretrained(name)
model = peft.get_peft_model(base, peft.LoraConfig(r=8, task_type="CAUSAL_LM"))
arguments = hf.TrainingArguments(
    folder / "checkpoints",
    num_train_epochs=4,
    learning_rate=5e-3,
    per_device_train_batch_size=4,
    eval_strategy="epoch",
    save_strategy="epoch",
    load_best_model_at_end=True,
    disable_tqdm=True,
    report_to="none",
)
trainer = hf.Trainer(
    model,
    arguments,
    data_collator=hf.DataCollatorForLanguageModeling(tokenizer, mlm=False),
    train_dataset=rows[4:],
    eval_dataset=rows[:4],
    callbacks=[hf.EarlyStoppingCallback(2), dt.transformers.Federated()],
)
trainer.train()
print(f"loss {trainer.state.best_metric:.3f}, lr {trainer.optimizer.param_groups[0]['lr']:g}")
model.save_pretrained(folder / "adapter")
