"""Fields: from equations in space and time to terms on a grid."""
