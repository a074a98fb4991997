# @package _global_
defaults:
  - override /model: pretrained

data:
  _target_: decentral_torch.training.data.texts.text
  path: ???
  text: text
  target: ???
  length: 128  # tokens; the rest of a text is cut off
  tokenizer: ${oc.select:model.name,null}
  columns: null
  task: null
  positive: null
  test_fraction: 0.2
  val_fraction: null
  min_count: 5
  codebook: null
  missing: null
  group: null
  sheet: null
  delimiter: null
  decimal: null
  encoding: null
