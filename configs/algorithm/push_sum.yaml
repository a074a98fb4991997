name: push_sum
