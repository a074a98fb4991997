name: summed
