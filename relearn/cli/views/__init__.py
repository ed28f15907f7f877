"""What people see of each result. Every view yields rich renderables made of plain `Text`."""
