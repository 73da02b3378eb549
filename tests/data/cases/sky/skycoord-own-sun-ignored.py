from astropy import coordinates, units


def stars():
    kpc, kms = units.kpc, units.km / units.s
    frame = coordinates.Galactocentric(
        galcen_distance=8.3 * kpc, galcen_v_sun=[11.1, 232.24, 7.25] * kms, z_sun=27 * units.pc
    )
    return coordinates.SkyCoord(
        x=[-8] * kpc,
        y=[0] * kpc,
        z=[0] * kpc,
        v_x=[0] * kms,
        v_y=[220] * kms,
        v_z=[0] * kms,
        frame=frame,
    )
