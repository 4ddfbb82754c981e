# Calling cce from R. This file defines `cce` and `as_r`; the manual's "From R and Stata" shows them.
#
# reticulate turns NA into TRUE in a logical vector, and into the text "NA" in a character vector.
# So every argument of a call on `cce`, or on a result, is converted here first.

cce <- local({
  pandas <- reticulate::import("pandas", convert = FALSE)

  # The time zone that Python needs to count hours over a change of clocks. Dates and UTC need none.
  zone_of <- function(x) {
    if (inherits(x, "Date")) return(NA)
    zone <- c(attr(x, "tzone"), "")[1]
    if (zone == "") zone <- Sys.getenv("TZ")
    if (zone == "") zone <- suppressWarnings(Sys.timezone())
    if (zone %in% setdiff(OlsonNames(), c("UTC", "GMT", "Etc/UTC", "Etc/GMT"))) zone else NA
  }

  # A value for each row, in which every NA is Python's None or NaN.
  as_column <- function(x) {
    if (is.factor(x)) {
      codes <- as.list(ifelse(is.na(x), 0L, as.integer(x)) - 1L)
      return(pandas$Categorical$from_codes(codes, as.list(levels(x)), is.ordered(x)))
    }
    if (inherits(x, c("Date", "POSIXt"))) {
      zone <- zone_of(x)
      if (is.na(zone)) return(pandas$to_datetime(as_column(format(x, "%Y-%m-%d %H:%M:%S"))))
      utc <- format(as.POSIXct(x), "%Y-%m-%d %H:%M:%S", tz = "UTC")
      return(pandas$to_datetime(as_column(utc), utc = TRUE)$tz_convert(zone))
    }
    if (inherits(x, "integer64")) {
      text <- bit64::as.character.integer64(x)
      is_exact <- all(abs(as.numeric(text)) < 2^53, na.rm = TRUE) # longer ones are labels
      x <- if (is_exact) as.numeric(text) else text
    }
    x <- as.vector(unclass(x))
    values <- as.list(x)
    values[is.na(x)] <- list(NULL)
    values
  }

  # A matrix, Surv or frame within a frame becomes columns of its own, such as `s.time`.
  flattened <- function(frame) {
    parts <- Map(function(x, name) {
      if (is.null(dim(x)) || length(dim(x)) == 1) return(setNames(list(x), name))
      inner <- flattened(as.data.frame(if (is.data.frame(x)) x else unclass(x)))
      setNames(inner, if (length(inner) == 1) name else paste(name, names(inner), sep = "."))
    }, as.list(frame), names(frame))
    do.call(c, unname(parts))
  }

  as_python <- function(x) {
    if (inherits(x, "python.builtin.object") || is.function(x) || is.null(x)) return(x)
    if (inherits(x, "formula")) return(deparse1(x))
    if (is.matrix(x) || is.data.frame(x)) {
      return(pandas$DataFrame(lapply(flattened(as.data.frame(x)), as_column)))
    }
    if (is.list(x) && !inherits(x, "POSIXt")) return(lapply(x, as_python))
    if (inherits(x, "integer64") && length(x) == 1) return(as_column(x)[[1]])
    if (inherits(x, "POSIXt") && length(x) == 1 && !is.na(x)) {
      return(format(x, "%Y-%m-%d %H:%M:%S%z"))
    }
    if (length(x) == 1 && !is.na(x)) return(if (is.object(x)) as.character(x) else unname(x))
    as_column(x)
  }

  arguments <- function(...) {
    given <- list(...)
    if (is.character(given[["labels"]])) given[["labels"]] <- as.list(given[["labels"]])
    lapply(given, as_python)
  }

  marked <- function(x) {
    if (inherits(x, c("python.builtin.function", "python.builtin.method", "python.builtin.type"))) {
      return(function(...) marked(do.call(x, arguments(...))))
    }
    if (inherits(x, "python.builtin.object")) class(x) <- union("cce_object", class(x))
    x
  }

  registerS3method("$", "cce_object", function(x, name) marked(NextMethod()))
  marked(reticulate::import("cce", convert = FALSE))
})

# An R data frame from a pandas frame or series, with any labels of its rows as row names.
# reticulate's own conversion fails for some versions of pandas.
as_r <- function(table) {
  if (reticulate::py_to_r(table$ndim) == 1) table <- table$to_frame()
  frame <- as.data.frame(reticulate::py_to_r(table$to_dict("list")))
  labels <- reticulate::py_to_r(table$index$tolist())
  if (!is.numeric(labels)) { # positions count from 0 in Python, and would mislead
    rownames(frame) <- make.unique(vapply(labels, function(x) toString(unlist(x)), ""))
  }
  frame
}
