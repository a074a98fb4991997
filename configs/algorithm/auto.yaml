# summed between sites, in their rehearsal and with privacy, and otherwise nids. The log says why.
name: auto
