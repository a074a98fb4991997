name: harnessing
