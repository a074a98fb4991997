# A first codebook, to edit and to give to every site as data.codebook. Only what it lists is used.
# Add the categories that were too rare to be named, and put in the true ranges. What stands here
# came from the rows of this run, and no privacy.epsilon covers that.
version: 1
columns:
  age: {kind: number, range: [-33, 150], mean: 58, scale: 18}
  stage: {kind: category, categories: [II, I, III]}
  died: {kind: category, categories: ['no', 'yes']}
