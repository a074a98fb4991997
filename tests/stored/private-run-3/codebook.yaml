# A first codebook, to edit and to give to every site as data.codebook. Only what it lists is used.
# Add the categories that were too rare to be named, and put in the true ranges. What stands here
# came from the rows of this run, and no privacy.epsilon covers that.
version: 1
columns:
  age: {kind: number, range: [15.9, 103.7], mean: 59.8, scale: 8.8}
  sex: {kind: category, categories: [F, M]}
  area: {kind: category, categories: [02139, '10001', '94110']}
  size: {kind: number, range: [-49, 105], mean: 28, scale: 15, unit: mm}
  days: {kind: number, range: [-11.6, 26.8], mean: 7.6, scale: 3.8}
