# Calling cce from R. This file defines `cce` and `as_r`; the manual's "From R and Stata" shows them.
#
# reticulate turns NA into TRUE in a logical vector, and into the text "NA" in a character vector.
# So every argument of a call on `cce`, or on a result, is converted here first.

cce <- local({
  pandas <- reticulate::import("pandas", convert = FALSE)

  # A value for each row, in which every NA is Python's None or NaN.
  as_column <- function(x) {
    if (is.factor(x)) {
      codes <- as.list(ifelse(is.na(x), 0L, as.integer(x)) - 1L)
      return(pandas$Categorical$from_codes(codes, as.list(levels(x)), is.ordered(x)))
    }
    if (inherits(x, c("Date", "POSIXt"))) {
      return(pandas$to_datetime(as_column(format(x, "%Y-%m-%d %H:%M:%S"))))
    }
    x <- as.vector(unclass(x))
    values <- as.list(x)
    values[is.na(x)] <- list(NULL)
    values
  }

  as_python <- function(x) {
    if (inherits(x, "python.builtin.object") || is.function(x) || is.null(x)) return(x)
    if (inherits(x, "formula")) return(deparse1(x))
    if (is.matrix(x) || is.data.frame(x)) return(pandas$DataFrame(lapply(as.data.frame(x), as_column)))
    if (is.list(x) && !inherits(x, "POSIXt")) return(lapply(x, as_python))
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

# An R data frame from a pandas one. reticulate's own conversion fails for some versions of pandas.
as_r <- function(table) as.data.frame(reticulate::py_to_r(table$to_dict("list")))
