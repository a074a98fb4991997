name: next
