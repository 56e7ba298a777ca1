// Turns a tile of scores into what a Newton step needs: the residuals of the loss's quadratic
// model, and a sample of its curvature. docs/algorithms.md has the equations.
#pragma once

#include <numeric>
#include <tuple>
#include <vector>

#include "core/memory.hpp"
#include "core/random.hpp"
#include "loss/softmax.hpp"

// Entries (row, class) of the curvature, by rows. A row's Hessian is diag(c) - c c' / sum(c) over
// its entries, the likeliest class first. With c = weight the sum over rows is unbiased; c = count
// gives the expected counts as they are. The reference class of a single score is -1.
struct Sample {
    std::vector<Index> row, start{0};
    std::vector<std::int32_t> score;
    std::vector<double> weight, count;

    // Keeps the memory: fresh pages cost more than the drawing.
    void clear() { row.clear(), start.resize(1), score.clear(), weight.clear(), count.clear(); }
};

// The log probabilities at which some rows were last linearised, but for the negligible ones.
template <class T>
struct Lag {
    std::vector<std::uint16_t> lanes;  // for each vector: those of its lanes that are stored
    std::vector<T> values, next_values;
};

// Where the loss is linearised. This outlasts a pass, so that it can lag behind the weights.
struct Tangent {
    struct How {
        bool limited;     // whether a probability rises from its last value only as was foreseen
        double harmless;  // a probability that any may reach at once; at zero, none is remembered
        double noise;     // divides the leverages
        std::uint64_t seed;
    } how{};

    // Of one thread's rows, on cache lines of its own.
    struct alignas(128) Part {
        std::tuple<Lag<float>, Lag<double>> lag;
        Sample sample;
        double doubt = 0;  // the mass outside each row's likeliest class
        double least = 1;  // of the probabilities in rows with mass
    };
    std::vector<Part> parts;

    // The lag is laid out like the pass that left it. Any other pass starts from the softmax.
    template <class T>
    void prepare(int count) {
        const bool alike =
            int(parts.size()) == count && !std::get<Lag<T>>(parts[0].lag).lanes.empty();
        if (!alike) parts.assign(count, {});
        how.limited &= alike;
    }
};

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
          lag_(std::get<Lag<T>>(part.lag)),
          sample_(part.sample),
          reference_(y.has_reference()),
          room_(y.scores + reference_),
          z_(buffer.reserve<Vec<T>>(5 * room_ + 3 * round_up(room_, L))),
          p_(z_ + room_),
          log_p_(p_ + room_),
          q_(log_p_ + room_),
          ahead_(q_ + room_),
          numbers_(round_up(room_, L)),
          random_(how.seed * 1024 + std::uint64_t(number)) {
        std::iota(numbers_.begin(), numbers_.end(), T(0));
        part.doubt = 0, part.least = 1;
        sample_.clear();
        std::fill_n(ahead_, room_, Vec<T>{});
    }

    // Replaces scores by residuals, and returns the tile's loss. An entry is sampled with a chance
    // of its expected count times its `leverage`; without that, all are.
    NEVER_INLINE double operator()(const Tile<T> tile, const Leverages<T> leverage) {
        add_offsets(y_, tile);
        double loss = 0;
        if (tile.across_rows())
            for (Index j = 0; j < tile.rows; j += L) loss += run(Line<true>{tile, j}, leverage);
        else if (tile.scores <= kFewScores)
            for (Index j = 0; j < tile.rows; j += L) loss += run_transposed(tile, j, leverage);
        else
            for (Index j = 0; j < tile.rows; ++j) loss += run(Line<false>{tile, j}, leverage);
        return loss;
    }

    void finish() { lag_.values.swap(lag_.next_values); }

  private:
    static constexpr int L = kLanes<T>;
    static constexpr Index kFewScores = 400;
    static constexpr T kLowest = std::numeric_limits<T>::lowest() / 8;  // a finite minus infinity
    // Of the harmless probability. Below it, a rise of up to this factor is free anyway.
    static constexpr double kNegligible = 1.0 / 8;

    // The vectors that hold all scores of one row, or of one row in each lane.
    template <bool AcrossRows>
    struct Line {
        const Tile<T>& tile;
        Index j;

        int rows() const { return AcrossRows ? int(std::min<Index>(L, tile.rows - j)) : 1; }
        Index vectors() const { return AcrossRows ? tile.scores : ceil_div(tile.scores, L); }
        Index at(Index i) const {
            return j * tile.z.row_stride + i * (AcrossRows ? tile.z.column_stride : L);
        }
        static int row_of(int lane) { return AcrossRows ? lane : 0; }
        static Index class_of(Index i, int lane) { return AcrossRows ? i : i * L + lane; }
        static Vec<T> classes(const std::vector<T>& numbers, Index i) {
            return AcrossRows ? splat(numbers[i]) : load(&numbers[i * L]);
        }
        static Vec<T> sum(Vec<T> v) { return AcrossRows ? v : splat(sum_lanes<T>(v)); }
        static Vec<T> most(Vec<T> v) { return AcrossRows ? v : splat(max_lanes<T>(v)); }
        static Vec<T> per_row(Vec<T> v) { return AcrossRows ? v : splat(v[0]); }
        static T over_rows(Vec<T> v) { return AcrossRows ? sum_lanes<T>(v) : v[0]; }

        Vec<T> mass(const Targets& y) const {
            const double* mass = y.mass + tile.first + j;
            if (!AcrossRows) return splat(T(*mass));
            if (rows() == L) return load_as<T>(mass);
            Vec<T> some{};
            for (int lane = 0; lane < rows(); ++lane) some[lane] = T(mass[lane]);
            return some;
        }
    };

    struct Best {
        Vec<T> value, id;
    };

    struct Entry {
        std::int32_t score;
        T p, boosted;
    };

    // Sums across a vector are slow, so rows take a lane each as long as their lines stay in cache.
    double run_transposed(const Tile<T>& tile, Index j, const Leverages<T> leverage) {
        const Index rows = std::min<Index>(L, tile.rows - j), padded = tile.z.row_stride;
        T *const z = reinterpret_cast<T*>(ahead_ + room_), *const twin = z + padded * L;
        transpose_block(tile.z.from(j, 0).read(), rows, padded, {z, L});
        const auto turn = [&](const T* values, T* out) -> const T* {
            if (values) transpose_block<T>({values + j * padded, padded}, rows, padded, {out, L});
            return values ? out : nullptr;
        };
        const Tile<T> turned{{z, 1, L}, tile.first + j, rows, tile.scores};
        const double loss = run(Line<true>{turned, 0}, {turn(leverage.diagonal, twin),
                                                        turn(leverage.probe, twin + padded * L)});
        std::fill(z + tile.scores * L, twin, T(0));
        transpose_block<T>({z, L}, padded, L, {twin, padded});
        std::copy_n(twin, rows * padded, &tile.z(j, 0));
        return loss;
    }

    template <class Line>
    double run(const Line line, const Leverages<T> leverage) {
        count_ = line.vectors() + reference_;
        z_[0] = Vec<T>{};
        for (Index i = reference_; i < count_; ++i)
            z_[i] = larger(splat(kLowest), load(line.tile.z.values + line.at(i - reference_)));

        Best best = greatest(line, z_);
        Vec<T> rest{};
        for (Index i = 0; i < count_; ++i) {
            p_[i] = vector_exp<T>(z_[i] - best.value);
            rest += line.classes(numbers_, i) == best.id ? Vec<T>{} : p_[i];
        }
        rest = line.sum(rest);
        const Vec<T> log_sum = vector_log1p<T>(rest), mass = line.mass(y_);
        const double loss = loss_of(line, best.value, log_sum);

        if (how_.limited) {
            limit_rise(line);
            best = greatest(line, p_);
        } else {
            const Vec<T> share = T(1) / (T(1) + rest);
            for (Index i = 0; i < count_; ++i)
                q_[i] = p_[i] *= share, log_p_[i] = z_[i] - best.value - log_sum;
            best.value = share;
        }
        if (how_.harmless > 0) remember(best.value);
        write_residuals(line, mass, best.id);
        draw(line, mass, best, leverage);
        return loss;
    }

    template <class Line>
    ALWAYS_INLINE Best greatest(const Line& line, const Vec<T>* values) const {
        Vec<T> top = values[0], id{};
        for (Index i = 1; i < count_; ++i) top = larger(values[i], top);
        top = line.most(top);
        for (Index i = 0; i < count_; ++i) id = values[i] == top ? line.classes(numbers_, i) : id;
        return {top, line.most(id)};
    }

    template <class Line>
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
    template <class Line>
    ALWAYS_INLINE void limit_rise(const Line& line) {
        const std::uint16_t* stored = lag_.lanes.data() + vector_;
        Vec<T> total{}, level{};
        for (Index i = 0; i < count_; ++i) {
            log_p_[i] = splat(kLowest), p_[i] = Vec<T>{};
            if (!stored[i]) continue;
            log_p_[i] = load_lanes(lag_.values.data() + read_, stored[i], log_p_[i]);
            read_ += __builtin_popcount(stored[i]);
            p_[i] = vector_exp<T>(log_p_[i]);
            total += p_[i], level += p_[i] * (z_[i] - log_p_[i]);
        }
        level = line.sum(level) / line.sum(total);

        const Vec<T> harmless = splat(T(how_.harmless));
        Vec<T> mean{};
        total = Vec<T>{};
        for (Index i = 0; i < count_; ++i) {
            const Vec<T> x = z_[i] - level, rise = x - log_p_[i];
            const Vec<T> free = vector_exp<T>(smaller(x, Vec<T>{}));
            if (stored[i] || lanes_above<T>(free, harmless)) {
                const Vec<T> least = rise > T(0) ? smaller(free, harmless) : free * T(kInverseE);
                p_[i] = larger(p_[i] * (T(1) + rise), least);
                log_p_[i] = p_[i] > T(0) ? vector_log<T>(p_[i]) : x;
            } else {
                p_[i] = free, log_p_[i] = x;
            }
            ahead_[i] = x - log_p_[i];
            total += p_[i], mean += p_[i] * ahead_[i];
        }
        total = line.sum(total);
        mean = line.sum(mean) / total;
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
            vector_log<T>(smaller(splat(T(how_.harmless * kNegligible)), best / T(2)));
        if (Index(lag_.lanes.size()) < vector_ + count_) lag_.lanes.resize(vector_ + count_);
        std::vector<T>& values = lag_.next_values;
        if (Index(values.size()) < written_ + (count_ + 1) * L)
            values.resize(written_ + written_ / 8 + (count_ + 1) * L);
        for (Index i = 0; i < count_; ++i) {
            const unsigned lanes = lanes_above<T>(log_p_[i], negligible);
            lag_.lanes[vector_++] = std::uint16_t(lanes);
            if (lanes) store_lanes(values.data() + written_, log_p_[i], lanes);
            written_ += __builtin_popcount(lanes);
        }
    }

    // For the likeliest class, q - 1 comes from the others' share: q itself rounds to 1.
    template <class Line>
    ALWAYS_INLINE void write_residuals(const Line& line, Vec<T> mass, Vec<T> best) const {
        Vec<T> others{};
        for (Index i = 0; i < count_; ++i)
            others += line.classes(numbers_, i) == best ? Vec<T>{} : q_[i];
        others = line.sum(others);
        const Strided<T> z = line.tile.z;
        for (Index i = reference_; i < count_; ++i)
            store(z.values + line.at(i - reference_),
                  mass * (line.classes(numbers_, i) == best ? -others : q_[i]));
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
    template <class Line>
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
            const auto is_best = line.classes(numbers_, i) == best.id;
            of_best = is_best ? wanted[i] : of_best;
            lowest = z_[i] > kLowest ? smaller(p_[i], lowest) : lowest;
            p_[i] = is_best ? zero : p_[i];
            others += p_[i];
        }
        others = line.sum(others), of_best = line.most(of_best) * best.value;
        part_.doubt += line.over_rows(mass * others);
        part_.least = std::min<double>(part_.least, -max_lanes<T>(mass > zero ? -lowest : -one));
        if (leverages.probe) {
            const auto probe = [&](Index i) {
                return i < reference_ ? zero : load(leverages.probe + line.at(i - reference_));
            };
            Vec<T> origin{};
            for (Index i = 0; i < count_; ++i)
                origin = line.classes(numbers_, i) == best.id ? probe(i) : origin;
            origin = line.sum(origin);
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
        const Vec<T> of_row = smaller(larger(line.most(most), mass * others * of_best), one);
        const auto drawn = (mass > zero ? of_row : zero) > line.per_row(random_.uniform());
        if (!lanes_above<T>(drawn ? one : zero, zero)) return;

        const Vec<T> per_row = drawn ? one / of_row : zero,
                     per_best = drawn ? one / best.value : zero;
        for (Index i = 0; i < count_; ++i) {
            const Vec<T> chance = smaller(larger(wanted[i] * per_row, p_[i] * per_best), one);
            for (unsigned lanes = lanes_above<T>(chance, random_.uniform()); lanes;
                 lanes &= lanes - 1) {
                const int lane = __builtin_ctz(lanes);
                entries_[line.row_of(lane)].push_back(
                    {std::int32_t(line.class_of(i, lane) - reference_), p_[i][lane],
                     p_[i][lane] / chance[lane]});
            }
        }
        for (int lane = 0; lane < line.rows(); ++lane) {
            const Entry top{std::int32_t(best.id[lane]) - reference_, best.value[lane],
                            best.value[lane]};
            keep(line.tile.first + line.j + lane, top, entries_[lane], per_row[lane]);
        }
    }

    void keep(Index row, const Entry& top, std::vector<Entry>& others, double boost) {
        if (others.empty()) return;
        double total = top.boosted;
        for (const Entry& entry : others) total += entry.boosted;
        const double mass = y_.mass[row];
        const auto add = [&](const Entry& entry) {
            sample_.score.push_back(entry.score);
            sample_.weight.push_back(mass * boost * total * entry.boosted);
            sample_.count.push_back(mass * entry.p);
        };
        add(top);
        for (const Entry& entry : others) add(entry);
        sample_.row.push_back(row);
        sample_.start.push_back(Index(sample_.score.size()));
        others.clear();
    }

    static constexpr double kInverseE = 0.36787944117144233;

    const Targets y_;
    const Tangent::How how_;
    Tangent::Part& part_;
    Lag<T>& lag_;
    Sample& sample_;
    const int reference_;
    const Index room_;
    Vec<T>*const z_, *const p_, *const log_p_, *const q_;  // a line of each
    Vec<T>* const ahead_;     // how far each score is ahead of its probability
    std::vector<T> numbers_;  // 0, 1, 2...: loading one is quicker than converting it
    Random<T> random_;
    Index count_ = 0, vector_ = 0, read_ = 0, written_ = 0;
    std::vector<Entry> entries_[L];
};
