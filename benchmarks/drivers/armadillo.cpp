// EM with Armadillo. Usage: armadillo FOLDER N D K DIAGONAL ITERATIONS
// Reads FOLDER/x and FOLDER/start, writes FOLDER/fitted, and prints the seconds that EM took.
// Parameter files hold the weights, means and covariances as raw float64.
#include <armadillo>
#include <string>

template <class Model>
int fit(Model& model, const arma::mat& x, int iterations) {
  arma::wall_clock clock;
  clock.tic();
  const bool ok =
      model.learn(x, model.n_gaus(), arma::eucl_dist, arma::keep_existing, 0, iterations, 1e-6, false);
  std::cout << clock.toc() << '\n';
  return ok ? 0 : 1;
}

int main(int argc, char** argv) {
  if (argc != 7) return 2;
  const std::string folder = argv[1];
  const arma::uword n = std::stoul(argv[2]), d = std::stoul(argv[3]), k = std::stoul(argv[4]);
  const int iterations = std::stoi(argv[6]);
  arma::mat x;
  arma::vec start;
  if (!x.load(folder + "/x", arma::raw_binary)) return 2;
  if (!start.load(folder + "/start", arma::raw_binary)) return 2;
  x.reshape(d, n);
  const arma::rowvec weights(start.memptr(), k);
  const arma::mat means(start.memptr() + k, d, k);
  const double* covariances = start.memptr() + k + k * d;

  const auto save = [&](const auto& model, const auto& spread) {
    const arma::vec fitted =
        arma::join_cols(model.hefts.t(), arma::vectorise(model.means), arma::vectorise(spread));
    return fitted.save(folder + "/fitted", arma::raw_binary) ? 0 : 2;
  };
  if (std::stoi(argv[5])) {
    arma::gmm_diag model;
    model.set_params(means, arma::mat(covariances, d, k), weights);
    return fit(model, x, iterations) || save(model, model.dcovs);
  }
  arma::gmm_full model;
  model.set_params(means, arma::cube(covariances, d, d, k), weights);
  return fit(model, x, iterations) || save(model, model.fcovs);
}
