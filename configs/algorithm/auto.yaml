# summed between sites and in their rehearsal, and otherwise nids. The log says which, and why.
name: auto
