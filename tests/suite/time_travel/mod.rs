//! History: reading it, taking it back, erasing it, and carrying it along.

mod model;
