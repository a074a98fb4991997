# @package _global_
model:
  _target_: decentral_torch.training.pretrained.Pretrained
  name: sentence-transformers/all-MiniLM-L6-v2
  lora: 8

usual_steps: {"None": 200}
