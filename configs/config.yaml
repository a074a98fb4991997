defaults:
  - _self_
  - topology: ring
  - algorithm: auto
  - partition: dirichlet
  - model: mlp
  - prox: none
  - optimizer: auto
  - backend: simulated
  - data: digits
  - task: null
  - experiment: null
  - tuned: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# hydra.help.template explains these keys. A null is chosen by the trainer.
agents: null
steps: ${oc.select:usual_steps.${privacy.epsilon},${oc.select:usual_steps.private,200}}
usual_steps: {"None": 1500}  # while privacy.epsilon is null
usual_size: 32  # of data=image_folder
lr: ${optimizer.lr}
batch_size: null
seed: 0
resume: null
init: null
evaluate: null
validate: null
early_stop: null
class_weight: null
augment: []
workers: null
rounds: null
chebyshev: null
local_steps: 1
participation: 1.0
balance: false
private: []
compression: null
faults:
  link_loss: 0.0
  agent_absence: 0.0
  outages: []
  liars: []
  lie: sign
  seed: ${seed}
clock:
  compute: null
  per_row: null
  latency: null
  bandwidth: null
  slow: null
privacy:
  epsilon: null
  delta: 1.0e-5
  clip: 1.0
  colluders: 1
  seed: null
preview: false
schedule: null
warmup: 0
weight_decay: null
penalize_bias: false
site_effects: false
robust: null
dtype: null
device: cpu
eval_every: null
checkpoint_every: 500
conventions: null

hydra:
  # The trainer saves the config itself, once it knows that the folder is its own.
  output_subdir: null
  callbacks:
    sweep:
      _target_: decentral_torch.training.running.endings.Sweep
  job:
    name: decentral-train
    chdir: false
  run:
    dir: ${run_folder:${resume}}
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S}
  help:
    template: |-
      Train one model across agents that talk only to their neighbours.

        decentral-train topology=ring
        decentral-train data=table data.path=patients.csv data.target=outcome
        decentral-train experiment=inference data.path=patients.csv data.target=outcome
        decentral-train --multirun algorithm=nids,dgd,fedavg seed=0,1,2

      Choices (add `--cfg job` to a command to see the keys of those that it makes):

      $APP_CONFIG_GROUPS
      Keys:

        agents            how many; 16, unless the graph's file or the site column says
        steps             training steps (1500; 200 with privacy)
        lr                the learning rate, or auto to compute it from the data
        batch_size        rows for each agent in a step (32), or full
        seed              fixes the split, the graph, the start and the batches (0)
        resume            a run folder or a checkpoint to continue from
        init              a finished run, whose model and encoding this one starts from
        evaluate          a finished run, to score on these rows with no training
        validate          leave_site_out trains without each site in turn, and scores there
        early_stop        evaluations to wait for a lower validation loss; it keeps the best model
        class_weight      balanced, or a weight for each class, such as [1,10]
        augment           such as [flip,crop]; also vflip, turn, rotate, zoom, contrast, noise
        workers           processes that read rows from disk; up to 4, as the cores allow
        rounds            gossip rounds in each mixing (1), or auto
        chebyshev         accelerate those rounds; on with rounds=auto, and with tracked
        local_steps       steps from one exchange to the next (1)
        participation     the share of the agents in a round of fedavg, fedprox or scaffold (1)
        balance           on sums, a slow site takes smaller batches and keeps its weight (false)
        private           layers that each agent keeps, such as [head.*]
        compression       int8 or int4 for gossip's messages; int16 or int8 for a sum's
        faults: simulated ones, which are all off by default
          faults.link_loss      the chance that a link is down for a step
          faults.agent_absence  the chance that an agent sleeps through a step
          faults.outages        such as "[[3,100,200],[5,400,null]]": who, from, until
          faults.liars          how many agents lie, or a list of them
          faults.lie            sign or noise, in their messages; or labels (sign)
        clock: simulated time, which is kept if any of these is given
          clock.compute         an agent's seconds for a step
          clock.per_row         its further seconds for each row of the batch
          clock.latency         seconds that a message takes over a link, one way
          clock.bandwidth       bits that an agent can send in a second, such as 50e6
          clock.slow            such as "[[3,10]]": who, and how many times slower
        privacy: differential privacy for each row, which is off while epsilon is null
          privacy.epsilon       what the whole run may spend
          privacy.delta         keep it well under one over the number of rows (1e-5)
          privacy.clip          the most that one row's gradient may measure (1)
          privacy.colluders     how many other sites may pool what they know (1)
          privacy.seed          makes a simulation's noise repeatable, and so no secret
        preview           print what this site would send, and exit, with no network
        schedule          cosine (the default), step, trapezoid or constant
        warmup            steps over which the learning rate rises (0)
        weight_decay      an L2 penalty, through the prox (0)
        penalize_bias     apply the prox and weight decay to biases too (false)
        site_effects      give each site its own intercept, in a linear model (false)
        robust            sandwich standard errors for newton; they come with data.group
        dtype             float32 (the default) or float64
        device            cpu (the default) or cuda, which is untested
        eval_every        steps between evaluations; 20 in a run by default
        checkpoint_every  steps between checkpoints (500); 0 for none until the end
        conventions       4; or 1 to 3, to read files and choose defaults as that release did
        hydra.run.dir     the run's folder; a new one under outputs/ by default

      algorithm=auto is nids if a setting of gossip is given, or tracked if nids cannot take
      the optimizer. Otherwise it is newton for a table's linear model; summed between sites,
      in their rehearsal, with privacy and with such an optimizer; or nids.
      A table with no lr and no optimizer has defaults of its own, which the log gives.

      Your own configs: --config-dir FOLDER. Hydra's flags: --hydra-help.
