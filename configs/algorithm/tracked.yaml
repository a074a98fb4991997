name: tracked
