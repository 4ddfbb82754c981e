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
      # The rows count from 1, so that a result's labels are the numbers of R's own rows.
      rows <- pandas$RangeIndex(1L, nrow(x) + 1L)
      return(pandas$DataFrame(lapply(flattened(as.data.frame(x)), as_column))$set_axis(rows))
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

# An R data frame from a pandas frame or series, with its rows and columns named as they print.
# reticulate's own conversion fails for some versions of pandas.
as_r <- function(table) {
  to_r <- reticulate::py_to_r

  # Python writes the labels, since R would write the unit 100000 as "1e+05".
  as_text <- function(index) {
    parts <- lapply(seq_len(to_r(index$nlevels)) - 1L, function(level) {
      as.character(as_vector(index$get_level_values(level)$astype("str")))
    })
    do.call(paste, c(parts, sep = ", "))
  }

  as_vector <- function(column) {
    is_missing <- as.logical(unlist(to_r(column$isna()$tolist())))
    kind <- to_r(column$dtype$kind)
    if (kind %in% c("i", "u")) column <- column$astype("float") # R's integers are shorter
    values <- as.list(to_r(column$tolist()))
    is_plain <- function(x) is.null(x) || (is.atomic(x) && !is.object(x))
    if (!all(vapply(values[!is_missing], is_plain, NA))) { # such as dates and intervals
      values <- as.list(to_r(column$astype("str")$tolist()))
    }
    values[is_missing] <- if (kind == "f") NaN else NA
    values <- if (length(values)) unlist(values) else logical()
    is_short <- kind %in% c("i", "u") && all(abs(values) < 2^31, na.rm = TRUE)
    if (is_short) as.integer(values) else values
  }

  if (to_r(table$ndim) == 1) table <- table$to_frame()
  columns <- lapply(seq_len(to_r(table$columns$size)) - 1L, function(place) {
    as_vector(table$take(list(place), axis = 1L)$squeeze(axis = 1L))
  })
  frame <- data.frame(setNames(columns, as_text(table$columns)), check.names = FALSE)
  labels <- as_text(table$index)
  # Positions count from 0 in Python, and would mislead.
  is_position <- is.null(to_r(table$index$name)) && identical(labels, sprintf("%d", seq_along(labels) - 1L))
  if (!is_position) rownames(frame) <- make.unique(labels)
  frame
}
