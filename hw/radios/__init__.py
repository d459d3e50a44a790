"""Software radios: the Pluto, USRPs and bladeRFs."""
