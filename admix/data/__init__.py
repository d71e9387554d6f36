"""Where rows come from: arrays, files, images and generators."""
