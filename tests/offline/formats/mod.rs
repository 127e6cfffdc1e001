//! BSON, Extended JSON and the files that people bring.
