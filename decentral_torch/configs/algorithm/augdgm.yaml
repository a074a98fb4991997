name: augdgm
