name: diging
