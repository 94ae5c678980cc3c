//! ublk and NBD, both thin over `volume`.
