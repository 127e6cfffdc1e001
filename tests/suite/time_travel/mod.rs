//! Looking back, putting back, erasing and moving.
