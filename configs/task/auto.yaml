# Classification or regression, as the data says.
_target_: decentral_torch.training.tasks.for_data
