# Fit fields_tmb.cpp by REML, for bench_fields.py: Rscript fields_tmb.R LOGBOOK DX DY THREADS, in its folder.
# Prints a line each: the BLAS, seconds, peak bytes, log-likelihood, parameters, log index and its errors.
suppressMessages({
    library(Matrix)
    library(TMB)
})
words <- commandArgs(TRUE)
hauls <- read.csv(words[1])
dx <- as.numeric(words[2])
dy <- as.numeric(words[3])
invisible(capture.output(compile("fields_tmb.cpp", "-O2 -w", framework = "TMBad", openmp = TRUE)))
dyn.load(dynlib("fields_tmb"))
invisible(openmp(as.integer(words[4]), autopar = TRUE, DLL = "fields_tmb"))

# The lattice is built here from the positions, so that it checks fishpower's.
radians <- pi / 180
edge <- 2e-5 # a position this near to a cell's edge is on it, as in fishpower
place <- complex(real = floor((hauls$lon + edge) / dx), imaginary = floor((hauls$lat + edge) / dy))
cells <- sort(unique(place))
south <- Im(cells) * dy * radians
north <- south + dy * radians
area <- 6371.0088^2 * dx * radians * (sin(north) - sin(south))
neighbour <- match(c(cells + 1, cells + 1i), cells)
weight <- c(dy / (dx * cos((south + north) / 2)), dx * cos(north) / dy)
linked <- !is.na(neighbour)
size <- length(cells)
links <- sparseMatrix(rep(1:size, 2)[linked], neighbour[linked], x = weight[linked], dims = c(size, size))
links <- links + t(links)
diagonal <- function(values) sparseMatrix(1:size, 1:size, x = values)
laplacian <- diagonal(rowSums(links)) - links

codes <- function(labels) as.integer(factor(labels)) - 1L
data <- list(
    log_cpue = log(hauls$catch / hauls$effort), year = codes(hauls$year), vessel = codes(hauls$vessel),
    cell = match(place, cells) - 1L, area = area, mass = diagonal(area), laplacian = laplacian,
    squared = laplacian %*% diagonal(1 / area) %*% laplacian
)
years <- max(data$year) + 1
vessels <- max(data$vessel) + 1
start <- list(
    log_sd = log(c(0.5, 0.5, 0.8)), log_range = log(sqrt(sum(area)) / 3), atanh_rho = 0.5,
    year_effect = numeric(years), power = numeric(vessels), spatial = numeric(size),
    yearly = matrix(0, size, years)
)

times <- system.time({
    model <- MakeADFun(
        data, start, map = list(power = factor(c(NA, 2:vessels))),
        random = c("year_effect", "power", "spatial", "yearly"), DLL = "fields_tmb", silent = TRUE
    )
    newtonOption(model, smartsearch = FALSE, maxit = 1) # the model is normal, so one step finds the mode
    optimum <- nlminb(model$par, model$fn, model$gr)
    index <- sdreport(model, ignore.parm.uncertainty = TRUE, hessian.fixed = diag(length(optimum$par)))
})

status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak <- 1024 * as.numeric(gsub("[^0-9]", "", grep("^VmHWM", status, value = TRUE)))
seconds <- min(times[["elapsed"]], times[["user.self"]] + times[["sys.self"]])
parameters <- c(exp(optimum$par[1:4]), tanh(optimum$par[5]))
for (line in list(extSoftVersion()[["BLAS"]], seconds, peak, -optimum$objective, parameters, index$value, index$sd)) {
    cat(format(line, digits = 12), "\n")
}
