"""What analyses share: options, the loop over dates, results, groups, measures and sampling."""
