name: sites
roster: ???
site: ???
key: ${.site}.key
policy: null
listen: null
proxy: null
mend_ring: true  # if two neighbours in it lack an address
timeout: 60
wait: null
deadline: null  # seconds after which a sum goes on without a site that is stuck
