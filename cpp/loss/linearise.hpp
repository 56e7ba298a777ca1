// Turns a tile of scores into what a Newton step needs: the residuals of the loss's quadratic
// model, and a sample of its curvature. docs/algorithms.md has the equations.
#pragma once

#include <numeric>
#include <vector>

#include "core/memory.hpp"
#include "core/random.hpp"
#include "loss/softmax.hpp"
#include "loss/tangent.hpp"

// Tiles like that of the scores, or null. An entry's leverage is its `diagonal` estimate plus the
// square of its `probe`, which is measured from the row's likeliest class.
template <class T>
struct Leverages {
    const T *diagonal = nullptr, *probe = nullptr;
};

template <class T>
class Lineariser {
  public:
    Lineariser(const Targets& y, const Tangent::How& how, Tangent::Part& part, Buffer& buffer,
               int number)
        : y_(y),
          how_(how),
          part_(part),
          reference_(y.has_reference()),
          count_(y.scores + reference_),
          z_(buffer.reserve<Vec<T>>(5 * count_ + 3 * round_up(count_, L))),
          p_(z_ + count_),
          log_p_(p_ + count_),
          q_(log_p_ + count_),
          ahead_(q_ + count_),
          numbers_(count_),
          random_(how.seed * 1024 + std::uint64_t(number)) {
        std::iota(numbers_.begin(), numbers_.end(), T(0));
        part.restart();
        std::fill_n(ahead_, count_, Vec<T>{});
    }

    // Replaces scores by residuals, and returns the tile's loss. An entry is sampled with a chance
    // of its expected count times its `leverage`; without that, all are.
    NEVER_INLINE double operator()(const Tile<T> tile, const Leverages<T> leverage) {
        add_offsets(y_, tile);
        open_lag(tile);
        double loss = 0;
        for (Index j = 0; j < tile.rows; j += L)
            loss +=
                tile.across_rows() ? run({tile, j}, leverage) : run_transposed(tile, j, leverage);
        if (how_.unchecked > 0) lag_->values.assign(next_.begin(), next_.begin() + written_);
        return loss;
    }

  private:
    static constexpr int L = kLanes<T>;
    static constexpr T kLowest = std::numeric_limits<T>::lowest() / 8;  // a finite minus infinity
    // Of the unchecked probability. Below it, a rise of up to this factor is free anyway.
    static constexpr double kNegligible = 1.0 / 8;

    // The vectors that hold all scores of the rows from j on, one row in each lane.
    struct Line {
        const Tile<T>& tile;
        Index j;

        int rows() const { return int(std::min<Index>(L, tile.rows - j)); }
        Index at(Index i) const { return j + i * tile.z.column_stride; }

        Vec<T> mass(const Targets& y) const {
            const double* mass = y.mass + tile.first + j;
            if (rows() == L) return load_as<T>(mass);
            Vec<T> some{};
            for (int lane = 0; lane < rows(); ++lane) some[lane] = T(mass[lane]);
            return some;
        }
    };

    struct Best {
        Vec<T> value, id;
    };

    void open_lag(const Tile<T>& tile) {
        if (!how_.limited && !(how_.unchecked > 0)) return;
        auto& lags = std::get<std::vector<Lag<T>>>(part_.lags);
        if (tiles_ == Index(lags.size())) lags.emplace_back();
        lag_ = &lags[tiles_++], vector_ = read_ = written_ = 0;
        lag_->lanes.resize(ceil_div(tile.rows, L) * count_);
        last_.resize(std::max(last_.size(), (lag_->lanes.size() + 1) * L));
        next_.resize(last_.size());
        std::copy(lag_->values.begin(), lag_->values.end(), last_.begin());
    }

    Vec<T> number(Index i) const { return splat(numbers_[i]); }

    // Sums across a vector are slow, so rows take a lane each.
    double run_transposed(const Tile<T>& tile, Index j, const Leverages<T> leverage) {
        const Index rows = std::min<Index>(L, tile.rows - j), padded = tile.z.row_stride;
        T *const z = reinterpret_cast<T*>(ahead_ + count_), *const twin = z + padded * L;
        transpose_block(tile.z.from(j, 0).read(), rows, padded, {z, L});
        const auto turn = [&](const T* values, T* out) -> const T* {
            if (values) transpose_block<T>({values + j * padded, padded}, rows, padded, {out, L});
            return values ? out : nullptr;
        };
        const Tile<T> turned{{z, 1, L}, tile.first + j, rows, tile.scores};
        const double loss = run(Line{turned, 0}, {turn(leverage.diagonal, twin),
                                                  turn(leverage.probe, twin + padded * L)});
        std::fill(z + tile.scores * L, twin, T(0));
        transpose_block<T>({z, L}, padded, L, {twin, padded});
        std::copy_n(twin, rows * padded, &tile.z(j, 0));
        return loss;
    }

    double run(const Line line, const Leverages<T> leverage) {
        z_[0] = Vec<T>{};
        for (Index i = reference_; i < count_; ++i)
            z_[i] = larger(splat(kLowest), load(line.tile.z.values + line.at(i - reference_)));

        Best best = greatest(z_);
        Vec<T> rest{};
        for (Index i = 0; i < count_; ++i) {
            p_[i] = vector_exp<T>(z_[i] - best.value);
            rest += number(i) == best.id ? Vec<T>{} : p_[i];
        }
        const Vec<T> log_sum = vector_log1p<T>(rest), mass = line.mass(y_);
        const double loss = loss_of(line, best.value, log_sum);

        if (how_.limited) {
            limit_rise();
            best = greatest(p_);
        } else {
            const Vec<T> share = T(1) / (T(1) + rest);
            for (Index i = 0; i < count_; ++i)
                q_[i] = p_[i] *= share, log_p_[i] = z_[i] - best.value - log_sum;
            best.value = share;
        }
        if (how_.unchecked > 0) remember(best.value);
        write_residuals(line, mass, best.id);
        draw(line, mass, best, leverage);
        return loss;
    }

    ALWAYS_INLINE Best greatest(const Vec<T>* values) const {
        Vec<T> top = values[0], id{};
        for (Index i = 1; i < count_; ++i) top = larger(values[i], top);
        for (Index i = 0; i < count_; ++i) id = values[i] == top ? number(i) : id;
        return {top, id};
    }

    ALWAYS_INLINE double loss_of(const Line& line, Vec<T> top, Vec<T> log_sum) const {
        double loss = 0;
        for (int lane = 0; lane < line.rows(); ++lane) {
            const Index j = line.j + lane, row = line.tile.first + j;
            for (Index e = y_.start[row]; e < y_.start[row + 1]; ++e) {
                const T own = y_.score_of(e) < 0 ? 0 : line.tile.z(j, y_.score_of(e));
                loss += y_.count[e] * (double(top[lane] - own) + log_sum[lane]);
            }
        }
        return loss;
    }

    // From the last point of linearisation to the next, `p_`. `q_` is its tangent at the scores.
    ALWAYS_INLINE void limit_rise() {
        const std::uint16_t* stored = lag_->lanes.data() + vector_;
        Vec<T> total{}, level{};
        for (Index i = 0; i < count_; ++i) {
            log_p_[i] = splat(kLowest), p_[i] = Vec<T>{};
            if (!stored[i]) continue;
            log_p_[i] = load_lanes(last_.data() + read_, stored[i], log_p_[i]);
            read_ += __builtin_popcount(stored[i]);
            p_[i] = vector_exp<T>(log_p_[i]);
            total += p_[i], level += p_[i] * (z_[i] - log_p_[i]);
        }
        level /= total;

        const Vec<T> unchecked = splat(T(how_.unchecked));
        Vec<T> mean{};
        total = Vec<T>{};
        for (Index i = 0; i < count_; ++i) {
            const Vec<T> x = z_[i] - level, rise = x - log_p_[i];
            const Vec<T> free = vector_exp<T>(smaller(x, Vec<T>{}));
            if (stored[i] || lanes_above<T>(free, unchecked)) {
                const Vec<T> least = rise > T(0) ? smaller(free, unchecked) : free * T(kInverseE);
                p_[i] = larger(p_[i] * (T(1) + rise), least);
                log_p_[i] = p_[i] > T(0) ? vector_log<T>(p_[i]) : x;
            } else {
                p_[i] = free, log_p_[i] = x;
            }
            ahead_[i] = x - log_p_[i];
            total += p_[i], mean += p_[i] * ahead_[i];
        }
        mean /= total;
        const Vec<T> share = T(1) / total, log_total = vector_log<T>(total);
        for (Index i = 0; i < count_; ++i) {
            p_[i] *= share, log_p_[i] -= log_total;
            ahead_[i] -= mean;
            q_[i] = p_[i] * (T(1) + ahead_[i]);
        }
    }

    ALWAYS_INLINE void remember(Vec<T> best) {
        // A row keeps its likeliest classes, however unlikely those are.
        const Vec<T> negligible =
            vector_log<T>(smaller(splat(T(how_.unchecked * kNegligible)), best / T(2)));
        for (Index i = 0; i < count_; ++i) {
            const unsigned lanes = lanes_above<T>(log_p_[i], negligible);
            lag_->lanes[vector_++] = std::uint16_t(lanes);
            if (lanes) store_lanes(next_.data() + written_, log_p_[i], lanes);
            written_ += __builtin_popcount(lanes);
        }
    }

    // For the likeliest class, q - 1 comes from the others' share: q itself rounds to 1.
    ALWAYS_INLINE void write_residuals(const Line& line, Vec<T> mass, Vec<T> best) const {
        Vec<T> others{};
        for (Index i = 0; i < count_; ++i) others += number(i) == best ? Vec<T>{} : q_[i];
        const Strided<T> z = line.tile.z;
        for (Index i = reference_; i < count_; ++i)
            store(z.values + line.at(i - reference_), mass * (number(i) == best ? -others : q_[i]));
        for (int lane = 0; lane < line.rows(); ++lane) {
            const Index j = line.j + lane, row = line.tile.first + j;
            const Index top = Index(best[lane]) - reference_;
            for (Index e = y_.start[row]; e < y_.start[row + 1]; ++e) {
                const Index own = y_.score_of(e);
                const T missed = own == top ? 0 : T(y_.count[e]);
                if (own >= 0) z(j, own) -= missed;
                if (top >= 0) z(j, top) += missed;
            }
        }
    }

    // A row is drawn first, and then its classes, none of which may outweigh the likeliest.
    ALWAYS_INLINE void draw(const Line& line, Vec<T> mass, const Best best,
                            const Leverages<T> leverages) {
        const Vec<T> one = splat(T(1)), zero{};
        const T per_noise = T(1 / how_.noise), *leverage = leverages.diagonal;
        Vec<T>* wanted = q_;
        Vec<T> others{}, of_best{}, lowest = one, most{};
        for (Index i = 0; i < count_; ++i) {
            wanted[i] = leverage && i >= reference_
                            ? load(leverage + line.at(i - reference_)) * per_noise
                            : zero;
            const auto is_best = number(i) == best.id;
            of_best = is_best ? wanted[i] : of_best;
            lowest = z_[i] > kLowest ? smaller(p_[i], lowest) : lowest;
            p_[i] = is_best ? zero : p_[i];
            others += p_[i];
        }
        of_best *= best.value;
        part_.errors += sum_lanes<T>(mass * others);
        part_.least = std::min<double>(part_.least, -max_lanes<T>(mass > zero ? -lowest : -one));
        if (leverages.probe) {
            const auto probe = [&](Index i) {
                return i < reference_ ? zero : load(leverages.probe + line.at(i - reference_));
            };
            Vec<T> origin{};
            for (Index i = 0; i < count_; ++i) origin = number(i) == best.id ? probe(i) : origin;
            for (Index i = 0; i < count_; ++i)
                wanted[i] += (probe(i) - origin) * (probe(i) - origin) * per_noise;
        }
        // The next step will move a lagging entry's score by its lag, so that entry matters more.
        for (Index i = 0; i < count_; ++i) {
            wanted[i] =
                leverage ? mass * p_[i] * larger(wanted[i], of_best) * (one + ahead_[i] * ahead_[i])
                         : (mass * p_[i] > zero ? one : zero);
            most = larger(wanted[i], most);
        }
        const Vec<T> of_row = smaller(larger(most, mass * others * of_best), one);
        const auto drawn = (mass > zero ? of_row : zero) > random_.uniform();
        if (!lanes_above<T>(drawn ? one : zero, zero)) return;

        const Vec<T> per_row = drawn ? one / of_row : zero,
                     per_best = drawn ? one / best.value : zero;
        for (Index i = 0; i < count_; ++i) {
            const Vec<T> chance = smaller(larger(wanted[i] * per_row, p_[i] * per_best), one);
            for (unsigned lanes = lanes_above<T>(chance, random_.uniform()); lanes;
                 lanes &= lanes - 1) {
                const int lane = __builtin_ctz(lanes);
                entries_[lane].push_back(
                    {std::int32_t(i - reference_), p_[i][lane], p_[i][lane] / chance[lane]});
            }
        }
        for (int lane = 0; lane < line.rows(); ++lane) {
            const Sample::Entry top{std::int32_t(best.id[lane]) - reference_, best.value[lane],
                                    best.value[lane]};
            const Index row = line.tile.first + line.j + lane;
            part_.sample.add(row, y_.mass[row], per_row[lane], top, entries_[lane]);
        }
    }

    static constexpr double kInverseE = 0.36787944117144233;

    const Targets y_;
    const Tangent::How how_;
    Tangent::Part& part_;
    const int reference_;
    const Index count_;                                    // of vectors in a line
    Vec<T>*const z_, *const p_, *const log_p_, *const q_;  // a line of each
    Vec<T>* const ahead_;     // how far each score is ahead of its probability
    std::vector<T> numbers_;  // 0, 1, 2...: loading one is quicker than converting it
    Random<T> random_;
    Lag<T>* lag_ = nullptr;       // of the present tile
    std::vector<T> last_, next_;  // its values, with room for whole vectors
    Index tiles_ = 0, vector_ = 0, read_ = 0, written_ = 0;
    std::vector<Sample::Entry> entries_[L];
};
