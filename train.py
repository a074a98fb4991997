"""The trainer, from a checkout. `python train.py --help` explains the keys."""

from decentral_torch.training.cli import main

if __name__ == "__main__":
    main()
