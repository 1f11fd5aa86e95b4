# Data frames to Knockon and back, by way of plain lists.
# reticulate's own conversion turns a missing text into "NA", and a missing integer into -2147483648.

to_knockon <- function(frame) {
  lapply(frame, function(column) {
    if (!is.numeric(column)) column <- as.character(column)
    replace(as.list(column), is.na(column), list(NULL))
  })
}

from_knockon <- function(table) {
  polars <- reticulate::import("polars")
  # R's integers have 32 bits, so counts come as doubles.
  plain <- table$cast(reticulate::py_dict(list(polars$Date, polars$Int64), list(polars$String, polars$Float64)))
  columns <- lapply(plain$to_dict(as_series = FALSE), function(cells) {
    cells <- as.list(cells)
    c(logical(), unlist(replace(cells, lengths(cells) == 0, NA)))
  })
  frame <- data.frame(columns, check.names = FALSE)
  if ("date" %in% names(frame)) frame$date <- as.Date(frame$date)
  frame
}
